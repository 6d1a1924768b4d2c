#!lua flags=allow-oom,no-cluster
local key, expires_at = ARGV[1], now + ARGV[2]

if is_nearly_full() then
  return false
end
redis.call('HSET', key, 'expires_at', expires_at, unpack(ARGV, 3))
redis.call('PEXPIREAT', key, math.ceil(expires_at * 1000))
return redis.call('HGET', key, 'expires_at')
