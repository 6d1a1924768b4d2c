#!lua flags=no-cluster
local id, round, request = unpack(ARGV)

local version = redis.call('ZSCORE', 'backsim:unfinished', id)
if version and tonumber(version) < tonumber(engine) then
  discard_work(id)
  redis.call('UNLINK', job_key(id, 'outcome'))
  start_job(id, cjson.decode(round), request)
end
