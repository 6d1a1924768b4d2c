#!lua flags=allow-oom,no-cluster
local id, unit, holder = unpack(ARGV)

if holds(id, unit, holder) then
  put_back(id, unit)
end
return calls_to_send()
