"""`python -m backsim_worker.health` succeeds if a worker on this host is in touch with Redis."""

import socket
import sys

from redis import RedisError

from backsim_worker.settings import StartupError, WorkerSettings
from backsim_worker.store.connection import Store
from backsim_worker.store.fleet import live_workers


def main() -> str | None:
    try:
        workers = live_workers(Store(WorkerSettings.load()))
    except (StartupError, RedisError) as error:
        return str(error)
    if not any(worker.host == socket.gethostname() for worker in workers):
        return "No worker on this host has reported to Redis lately."
    return None


if __name__ == "__main__":
    sys.exit(main())
