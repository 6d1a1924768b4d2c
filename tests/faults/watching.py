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


def await_checkpoints(redis: Any, job_id: str, units: int, slices: int = 3) -> None:
    """Wait until each unit has work to lose."""
    key, counts = f"backsim:job:{job_id}:work", [f"{unit}:slices" for unit in range(units)]
    until(lambda: all(int(count or 0) >= slices for count in redis.hmget(key, counts)))


def slices_begun(log: str, job_id: str) -> Counter[tuple[str, str]]:
    return Counter(re.findall(rf"job={job_id} unit=(\d+) slice=(\d+) begins", log))


def assert_resumed(log: str, job_id: str, slices_lost: int) -> None:
    """At most so many slices ran twice, and no unit went back to an earlier point."""
    begun = slices_begun(log, job_id)
    assert begun, "the workers must log at DEBUG"
    assert begun.total() - len(begun) <= slices_lost
    reached: dict[str, dict[int, float]] = {}
    for unit, index, share in re.findall(rf"job={job_id} unit=(\d+) slice=(\d+) reached (.+)", log):
        shares = reached.setdefault(unit, {})
        shares[int(index)] = min(float(share), shares.get(int(index), 1))
    for shares in reached.values():
        in_order = [shares[index] for index in sorted(shares)]
        assert in_order == sorted(set(in_order))


def processes_that_worked(log: str, job_id: str) -> set[int]:
    return {int(pid) for pid in re.findall(rf"\[(\d+)\] job={job_id} unit=\d+ slice=", log)}


def cpu_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)
