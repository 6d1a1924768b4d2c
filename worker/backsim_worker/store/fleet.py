"""The service as a whole: who is working, what was dropped, and how much has been done."""

import logging
import os
import socket
from dataclasses import dataclass
from typing import TYPE_CHECKING

from backsim_worker.store.connection import Store

if TYPE_CHECKING:  # the health check reads this module, and should not wait for Numba
    from backsim_worker.store.rounds import Round

_log = logging.getLogger(__name__)
_WORKERS = "backsim:workers"
_UNFINISHED = "backsim:unfinished"


@dataclass(frozen=True)
class Worker:
    engine_version: int
    processes: int
    pid: int
    host: str

    @classmethod
    def this_one(cls, engine_version: int, processes: int) -> "Worker":
        return cls(engine_version, processes, os.getpid(), socket.gethostname())

    @property
    def entry(self) -> str:
        return f"{self.engine_version} {self.processes} {self.pid} {self.host}"


@dataclass(frozen=True)
class Census:
    unfinished_jobs: int
    running_units: int
    used_bytes: int
    max_bytes: int
    counters: dict[str, float]


def announce(store: Store, worker: Worker, seconds: float) -> None:
    store.run("announce", worker.entry, seconds)


def withdraw(store: Store, worker: Worker) -> None:
    store.redis.zrem(_WORKERS, worker.entry)


def live_workers(store: Store) -> list[Worker]:
    entries = (entry.decode().split(" ", 3) for entry in store.run("live_workers"))
    return [Worker(int(version), int(size), int(pid), host) for version, size, pid, host in entries]


def sweep(store: Store, lease_seconds: float) -> int:
    """Put back the units of silent workers, and forget expired jobs. Return the calls to send."""
    dropped, calls = store.run("sweep", lease_seconds)
    for job_id, unit, holder, gave_up in dropped:
        _log.warning(
            "job=%s unit=%d was dropped by %s; %s",
            job_id.decode(),
            unit,
            holder.decode().rpartition(":")[0],
            "the job has failed" if gave_up else "it resumes from its checkpoint",
        )
    return calls


def outdated_jobs(store: Store) -> dict[str, int]:
    """Return the unfinished jobs of earlier engine versions, each with its version."""
    entries = store.redis.zrangebyscore(
        _UNFINISHED, "-inf", f"({store.engine_version}", withscores=True
    )
    return {job_id.decode(): int(version) for job_id, version in entries}


def restart(store: Store, job_id: str, first: "Round") -> None:
    """Begin an outdated job again, under this engine version."""
    store.run("restart", job_id, *first.arguments)


def census(store: Store) -> Census:
    reads = store.redis.pipeline(transaction=False)
    reads.zcard(_UNFINISHED).zcard(f"backsim:leases:{store.engine_version}")
    unfinished, running, memory, counters = reads.info("memory").hgetall("backsim:counts").execute()
    counts = {name.decode(): float(value) for name, value in counters.items()}
    return Census(unfinished, running, memory["used_memory"], memory.get("maxmemory", 0), counts)
