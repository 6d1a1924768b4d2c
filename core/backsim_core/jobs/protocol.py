"""What passes between a method and whoever drives it."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]
"""Named numeric arrays, some with no dimensions. `numpy.savez` stores them without pickle."""


class Abandoned(Exception):
    """The driver no longer wants this slice; nothing from it may be kept."""


class Budget:
    """How long a slice should last, and a way to abandon it sooner.

    A method consults its budget several times a second. Work that has no small checkpoint
    (a smoother's particle history) runs past `seconds`, but can still be abandoned.
    """

    def __init__(
        self,
        seconds: float,
        abandoned: Callable[[], bool] = lambda: False,
        draining: Callable[[], bool] = lambda: False,
        on_progress: Callable[[float], None] = lambda fraction: None,
    ) -> None:
        """The callbacks run often, so they must be cheap. `draining` ends the slice early."""
        self._deadline = time.monotonic() + seconds
        self._abandoned = abandoned
        self._draining = draining
        self._on_progress = on_progress

    def check(self) -> None:
        """Raise `Abandoned` if the driver has lost interest."""
        if self._abandoned():
            raise Abandoned

    def report(self, fraction: float) -> None:
        """Tell the driver how much of the unit is done."""
        self.check()
        self._on_progress(fraction)

    def unhurried(self) -> "Budget":
        """For work inside a slice that must run to its end, unless the slice is abandoned."""
        return Budget(math.inf, self._abandoned)

    def spent(self) -> bool:
        """Whether to return a checkpoint now."""
        return time.monotonic() >= self._deadline or self._draining()


@dataclass(frozen=True)
class Timing:
    compile_seconds: float = 0.0
    compute_seconds: float = 0.0

    def __add__(self, other: "Timing") -> "Timing":
        return Timing(
            self.compile_seconds + other.compile_seconds,
            self.compute_seconds + other.compute_seconds,
        )


@dataclass(frozen=True)
class Slice:
    """What one call of `advance` made. Every slice makes some progress, whatever its budget."""

    state: Arrays | None
    """Where the unit goes on from, or None once it is finished."""
    output: Arrays
    """New output only, possibly none. A unit's outputs are joined along their first axis."""
    progress: float
    """The share of the unit done so far."""
    timing: Timing = field(default_factory=Timing)
    interim: dict[str, Any] | None = None
    """A few numbers on the unit so far, as JSON, for `interim.pooled`."""


@dataclass(frozen=True)
class Outcome:
    result: dict[str, Any]
    """Strict JSON, in the shape of `JobResult`."""
    arrays: Arrays
    """All draws and trajectories, by names such as `states/x` and `parameters/phi`."""
    resumable: list[Arrays] | None = None
    """Each unit's joined output, where the job can be extended from it."""


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {
        name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)
    }


def joined(slices: Sequence[Arrays]) -> Arrays:
    names = dict.fromkeys(name for output in slices for name in output)
    parts = {name: [output[name] for output in slices if name in output] for name in names}
    return {name: np.concatenate(found) if found[1:] else found[0] for name, found in parts.items()}
