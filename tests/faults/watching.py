"""See what the workers are doing, from Redis and from their logs."""

import re
from collections import Counter
from typing import Any

import psutil

from tests.service.jobs import Job, chains, lasting
from tests.stack import until


def short_chains() -> Job:
    """Two chains of about a second and a half each."""
    return lasting(3, chains, 200)


def holders(redis: Any, job_id: str) -> list[psutil.Process]:
    """The processes that hold the job's units."""
    entries = redis.hscan_iter(f"backsim:job:{job_id}:work", match="*:holder")
    return [psutil.Process(int(holder.split(b":")[-2])) for _, holder in entries]


def freeze_a_holder(redis: Any, job_id: str) -> psutil.Process:
    """Stop a process in the middle of a slice, and not by chance between two."""
    while True:
        victim = until(lambda: holders(redis, job_id))[0]
        victim.suspend()
        until(lambda: victim.status() == psutil.STATUS_STOPPED)  # noqa: B023
        if victim in holders(redis, job_id):
            return victim
        victim.resume()


def slices_stored(redis: Any, job_id: str) -> int:
    key = f"backsim:job:{job_id}:work"
    return sum(int(count) for _, count in redis.hscan_iter(key, match="*:slices"))


def slices_begun(log: str, job_id: str) -> Counter[tuple[str, str]]:
    return Counter(re.findall(rf"job={job_id} unit=(\d+) slice=(\d+) begins", log))


def slices_repeated(log: str, job_id: str) -> int:
    begun = slices_begun(log, job_id)
    assert begun, "the workers must log at DEBUG"
    return begun.total() - len(begun)


def processes_that_worked(log: str, job_id: str) -> set[int]:
    return {int(pid) for pid in re.findall(rf"\[(\d+)\] job={job_id} unit=\d+ slice=", log)}


def cpu_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)
