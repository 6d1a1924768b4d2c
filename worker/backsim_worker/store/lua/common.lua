-- Runs ahead of every script.
--
-- backsim:job:ID                       hash    what a poll shows
-- backsim:job:ID:request               string  this round's job as JSON, with every option
-- backsim:job:ID:waiting               list    units that no worker holds
-- backsim:job:ID:work                  hash    by unit: holder, tries, checkpoint, outputs
-- backsim:job:ID:outcome               hash    the result and the arrays
-- backsim:job:ID:resumable             hash    the work of finished chains, for an extension
-- backsim:dataset:ID                   hash
-- backsim:owner:OWNER:jobs             sorted  ids, by the number in backsim:owner:OWNER:count
-- backsim:owner:OWNER:idempotency:KEY  string  an id
-- backsim:line:VERSION                 sorted  jobs with a waiting unit, by when their turn is
-- backsim:leases:VERSION               sorted  ID:UNIT, by when the lease ends
-- backsim:calls:VERSION                list    Celery's queue
-- backsim:unfinished                   sorted  ids, by engine version
-- backsim:expiring                     sorted  ID:OWNER, by when the job expires
-- backsim:workers                      sorted  by when each is presumed gone
-- backsim:counts                       hash    for the metrics
-- backsim:sweep                        hash    when sweeps ran

local engine = table.remove(ARGV, 1)
local line, leases = 'backsim:line:' .. engine, 'backsim:leases:' .. engine

-- Redis's clock is the only one, so the machines' clocks need not agree.
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6

local function job_key(id, part)
  return 'backsim:job:' .. id .. (part and ':' .. part or '')
end

local function owner_key(owner, part)
  return 'backsim:owner:' .. owner .. ':' .. part
end

local function count(name, amount)
  redis.call('HINCRBYFLOAT', 'backsim:counts', name, amount)
end

-- The last fifth of memory is for running jobs to finish in, and for Redis's own buffers.
local function is_nearly_full(more_bytes)
  local memory = redis.call('INFO', 'memory')
  local most = tonumber(memory:match('\nmaxmemory:(%d+)') or 0)
  return most > 0 and tonumber(memory:match('\nused_memory:(%d+)')) + (more_bytes or 0) > 0.8 * most
end

-- Jobs take turns. One that has run for s seconds yields to newer ones for s seconds, up to a
-- minute, so short jobs pass long ones and none starves.
local function next_turn(id)
  return now + math.min(60, tonumber(redis.call('HGET', job_key(id), 'run_seconds')))
end

-- How many Celery messages the caller should send. A few are enough however much work waits,
-- because each worker that answers one sends more.
local function calls_to_send()
  local enough, waiting = 4, 0
  for _, id in ipairs(redis.call('ZRANGE', line, 0, enough - 1)) do
    waiting = waiting + redis.call('LLEN', job_key(id, 'waiting'))
  end
  return math.max(0, math.min(enough, waiting) - redis.call('LLEN', 'backsim:calls:' .. engine))
end

local function set_fields(key, fields)
  for name, value in pairs(fields) do
    redis.call('HSET', key, name, value)
  end
end

-- The round's number only rises, so it tells a worker whether the request that it has is current.
local function open_round(id, round, request)
  local job = job_key(id)
  redis.call('SET', job_key(id, 'request'), request)
  set_fields(job, round)
  redis.call('HINCRBY', job, 'round', 1)
  redis.call('HSET', job, 'units_done', 0, 'progress_sum', round.units * round.span_resumed)
  for unit = 0, round.units - 1 do
    redis.call('HSET', job_key(id, 'work'), unit .. ':progress', round.span_resumed)
    redis.call('RPUSH', job_key(id, 'waiting'), unit)
  end
  redis.call('ZADD', line, next_turn(id), id)
end

local function start_job(id, round, request)
  redis.call('HSET', job_key(id), 'status', 'queued', 'engine', engine, 'run_seconds', 0)
  open_round(id, round, request)
  redis.call('ZADD', 'backsim:unfinished', engine, id)
end

local function drop_interims(id)
  for unit = 0, redis.call('HGET', job_key(id), 'units') - 1 do
    redis.call('HDEL', job_key(id), 'interim:' .. unit)
  end
end

local function is_unfinished(id)
  return redis.call('ZSCORE', 'backsim:unfinished', id) ~= false
end

local function discard_work(id)
  local version, units = unpack(redis.call('HMGET', job_key(id), 'engine', 'units'))
  for unit = 0, tonumber(units) do
    redis.call('ZREM', 'backsim:leases:' .. version, id .. ':' .. unit)
  end
  drop_interims(id)
  redis.call('ZREM', 'backsim:line:' .. version, id)
  redis.call('ZREM', 'backsim:unfinished', id)
  redis.call('UNLINK', job_key(id, 'waiting'), job_key(id, 'work'))
end

local function lasting_keys(id)
  local owner, key = unpack(redis.call('HMGET', job_key(id), 'owner', 'idempotency_key'))
  return {job_key(id), job_key(id, 'request'), job_key(id, 'outcome'), job_key(id, 'resumable'),
    key ~= '' and owner_key(owner, 'idempotency:' .. key) or nil}
end

local function end_job(id, status, code, message)
  local job = job_key(id)
  local owner, retention = unpack(redis.call('HMGET', job, 'owner', 'retention_seconds'))
  local expires_at = now + retention
  discard_work(id)
  if status ~= 'succeeded' then
    redis.call('UNLINK', job_key(id, 'outcome'))
  end
  if status == 'failed' then
    redis.call('HSET', job, 'error_code', code, 'error_message', message)
  end
  redis.call('HSET', job, 'status', status, 'finished_at', now, 'expires_at', expires_at)
  for _, key in ipairs(lasting_keys(id)) do
    redis.call('PEXPIREAT', key, math.ceil(expires_at * 1000))
  end
  redis.call('ZADD', 'backsim:expiring', expires_at, id .. ':' .. owner)
  count(status, 1)
  redis.call('PUBLISH', 'backsim:changes', id)
end

local function holds(id, unit, holder)
  return redis.call('HGET', job_key(id, 'work'), unit .. ':holder') == holder
end

local function take_lease(id, unit, holder, seconds)
  redis.call('HSET', job_key(id, 'work'), unit .. ':holder', holder, unit .. ':heard', now)
  redis.call('ZADD', leases, now + seconds, id .. ':' .. unit)
end

local function drop_lease(id, unit)
  redis.call('HDEL', job_key(id, 'work'), unit .. ':holder')
  redis.call('ZREM', leases, id .. ':' .. unit)
end

-- An interrupted unit has had its wait already, so it goes to the front.
local function put_back(id, unit)
  drop_lease(id, unit)
  redis.call('LPUSH', job_key(id, 'waiting'), unit)
  redis.call('ZADD', line, 'LT', now, id)
end

-- Book the holder's time and progress. Return false if that ends the job.
local function account(id, unit, lease_seconds, progress)
  local job, work = job_key(id), job_key(id, 'work')
  local heard, shown = unpack(redis.call('HMGET', work, unit .. ':heard', unit .. ':progress'))
  local gain = tonumber(progress) - (shown or 0)
  if gain > 0 then
    redis.call('HSET', work, unit .. ':progress', progress)
    redis.call('HINCRBYFLOAT', job, 'progress_sum', gain)
  end
  local spent = math.max(0, math.min(now - heard, tonumber(lease_seconds)))
  local allowed = tonumber(redis.call('HGET', job, 'max_run_seconds'))
  if tonumber(redis.call('HINCRBYFLOAT', job, 'run_seconds', spent)) > allowed then
    end_job(id, 'failed', 'limit_exceeded', 'The job ran for more than ' .. allowed ..
      ' s, summed over workers (the limit max_run_seconds). Ask for less work, or raise ' ..
      'BACKSIM_MAX_RUN_SECONDS on the server.')
    return false
  end
  return true
end
