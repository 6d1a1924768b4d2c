#!lua flags=allow-oom,no-cluster
local id, unit, holder, code, message = unpack(ARGV)

if not holds(id, unit, holder) then
  return false
end
end_job(id, 'failed', code, message)
return true
