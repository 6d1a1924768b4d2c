"""Hold a claim while the main thread computes, and end the work once it is not wanted."""

import logging
import mmap
import os
import threading
import time
from contextlib import suppress
from typing import Self

from redis import RedisError

from backsim_core.protocol.budget import Abandoned, Budget
from backsim_worker.settings import WorkerSettings
from backsim_worker.store import units
from backsim_worker.store.connection import Store

_BEAT_SECONDS = 0.2
_OBEY_SECONDS = 0.6
_USUAL_CHECKPOINT_BYTES, _LONGEST_STRETCH = 8e6, 5

_log = logging.getLogger(__name__)


class Drain:
    """A flag that a worker raises to tell the processes forked from it to finish up."""

    def __init__(self) -> None:
        self._shared = mmap.mmap(-1, 1)

    def begin(self) -> None:
        self._shared[0] = 1

    def has_begun(self) -> bool:
        return self._shared[0] == 1


class Lease:
    """Inside `with`, a thread renews the claim and reports its progress."""

    def __init__(
        self, store: Store, claim: units.Claim, settings: WorkerSettings, drain: Drain
    ) -> None:
        self._store = store
        self._claim = claim
        self._settings = settings
        self._drain = drain
        self._progress = 0.0
        self._left = threading.Event()
        self._lost = threading.Event()

    def check(self) -> None:
        if self._lost.is_set():
            raise Abandoned

    def budget(self, checkpoint_bytes: int) -> Budget:
        """For a slice from now on. Storing a large checkpoint must stay a small part of it."""
        stretch = min(max(1.0, checkpoint_bytes / _USUAL_CHECKPOINT_BYTES), _LONGEST_STRETCH)
        seconds = stretch * self._settings.slice_seconds
        return Budget(seconds, self._lost.is_set, self._drain.has_begun, self._note_progress)

    def __enter__(self) -> Self:
        threading.Thread(target=self._hold, name="lease", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._left.set()

    def _note_progress(self, fraction: float) -> None:
        self._progress = float(fraction)

    def _hold(self) -> None:
        give_up_at = float("inf")
        while not self._left.wait(_BEAT_SECONDS):
            if self._drain.has_begun():
                give_up_at = min(give_up_at, time.monotonic() + self._settings.drain_seconds)
            if time.monotonic() >= give_up_at:
                with suppress(RedisError):
                    units.release(self._store, self._claim)
                break
            if not self._renew():
                break
        self._lost.set()
        if not self._left.wait(_OBEY_SECONDS):
            # Compiling and combining consult no budget. The pool forks a warm replacement.
            _log.info("job=%s is not wanted here any more; ending this process", self._claim.job_id)
            os._exit(0)

    def _renew(self) -> bool:
        try:
            seconds = self._settings.lease_seconds
            return units.renew(self._store, self._claim, seconds, self._progress)
        except RedisError:
            return True  # keep computing: the commit is refused if the unit has changed hands
