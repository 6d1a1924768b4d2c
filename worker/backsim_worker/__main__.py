"""A worker set up by the environment alone, as `backsim serve` starts it."""

from backsim_worker.launch import run_worker

run_worker(redis_url=None)
