#!lua flags=no-writes,no-cluster
return redis.call('ZRANGE', 'backsim:workers', now, '+inf', 'BYSCORE')
