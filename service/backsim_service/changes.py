"""Wake the requests that wait on a job the moment it ends."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import redis.asyncio
from redis import RedisError

from backsim_worker.store.connection import CHANGES_CHANNEL


class Changes:
    """One subscription serves every waiter. Waiters also poll, since a message can be missed."""

    def __init__(self, redis_url: str) -> None:
        self._redis_url = redis_url
        self._waiters: dict[str, set[asyncio.Event]] = {}

    @contextmanager
    def watching(self, job_id: str) -> Iterator[asyncio.Event]:
        ended = asyncio.Event()
        waiters = self._waiters.setdefault(job_id, set())
        waiters.add(ended)
        try:
            yield ended
        finally:
            waiters.remove(ended)
            if not waiters:
                del self._waiters[job_id]

    async def listen(self) -> None:
        while True:
            with suppress(RedisError, OSError):
                await self._relay()
            await asyncio.sleep(0.5)

    async def _relay(self) -> None:
        client = redis.asyncio.from_url(self._redis_url, health_check_interval=10)
        async with client, client.pubsub(ignore_subscribe_messages=True) as subscription:
            await subscription.subscribe(CHANGES_CHANNEL)
            while True:
                if message := await subscription.get_message(timeout=10):
                    for ended in self._waiters.get(message["data"].decode(), ()):
                        ended.set()
