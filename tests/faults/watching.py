"""See what the workers are doing, from Redis and from their logs."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from backsim_worker.versions import ENGINE_VERSION
from tests.service.jobs import Job, chains, lasting
from tests.stack import Api, Lab

LEASES = f"backsim:leases:{ENGINE_VERSION}"


def short_chains() -> Job:
    """Two chains of about a second each, which is many brisk slices."""
    return lasting(1.6, chains, 200)


def holders(redis: Any, job_id: str) -> list[psutil.Process]:
    """The processes that hold the job's units."""
    entries = redis.hscan_iter(f"backsim:job:{job_id}:work", match="*:holder")
    return [psutil.Process(int(holder.split(b":")[-2])) for _, holder in entries]


@contextmanager
def midway(
    lab: Lab, api: Api, job: Job, slice_number: int = 2
) -> Iterator[tuple[str, psutil.Process]]:
    """Submit a job and hold it with work to lose. Yield its id, and the process that is held."""
    with lab.holding(slice_number) as held:
        yield api.submit(job), held()


def end_leases(redis: Any, *leases: bytes | str) -> None:
    """Make these leases, each ID:UNIT, run out now."""
    redis.zadd(LEASES, dict.fromkeys(leases, 0), xx=True)


def slices_stored(redis: Any, job_id: str) -> int:
    key = f"backsim:job:{job_id}:work"
    return sum(int(count) for _, count in redis.hscan_iter(key, match="*:slices"))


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
