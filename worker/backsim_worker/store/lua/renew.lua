#!lua flags=allow-oom,no-cluster
local id, unit, holder, lease_seconds, progress = unpack(ARGV)

if not (holds(id, unit, holder) and account(id, unit, lease_seconds, progress)) then
  return false
end
take_lease(id, unit, holder, lease_seconds)
return true
