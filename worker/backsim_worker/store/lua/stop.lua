#!lua flags=allow-oom,no-cluster
local id, status, code, message = unpack(ARGV)

if is_unfinished(id) then
  end_job(id, status, code, message)
end
