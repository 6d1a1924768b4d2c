"""What a sequential target is, and calls to one that check its answers."""

from typing import Any, Protocol

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from backsim_core.errors import JobError

Array = NDArray[Any]


class Target(Protocol):
    """Unnormalised densities gamma_t(x_0..t) for t below `steps`. The last is the one wanted.

    Every array has one row for each particle. A particle's memory is all that the target needs
    of its past, and its shape may change from step to step. A row of an answer may depend only on
    the same row of the arguments, which are read-only.
    """

    @property
    def steps(self) -> int:
        """How many values make a path."""

    def start(self, count: int, /) -> ArrayLike:
        """The memory of `count` empty pasts, all alike."""

    def propose(self, step: int, memory: Array, rng: Generator, /) -> ArrayLike:
        """Draw each particle's value at this step, independently."""

    def log_proposal(self, step: int, memory: Array, values: Array, /) -> ArrayLike:
        """The normalised log density with which `propose` draws these values."""

    def extend(self, step: int, memory: Array, values: Array, /) -> tuple[ArrayLike, ArrayLike]:
        """The memory with these values added, and log gamma_step - log gamma_(step - 1)."""


def start(target: Target, count: int) -> Array:
    return _rows(target.start(count), count, "The memory from start")


def propose(target: Target, step: int, memory: Array, rng: Generator) -> Array:
    what = f"The values from propose at step {step}"
    values = _rows(target.propose(step, _frozen(memory), rng), len(memory), what)
    if values.dtype.kind not in "biuf":
        raise JobError("invalid_target", f"{what} must be real numbers, not {values.dtype}.")
    _refuse(~np.isfinite(values), f"{what} hold NaN or an infinity")
    return values


def log_proposal(target: Target, step: int, memory: Array, values: Array) -> Array:
    answer = target.log_proposal(step, _frozen(memory), _frozen(values))
    return _logs(answer, len(memory), f"The log density from log_proposal at step {step}")


def extend(target: Target, step: int, memory: Array, values: Array) -> tuple[Array, Array]:
    answer = target.extend(step, _frozen(memory), _frozen(values))
    if not isinstance(answer, tuple) or len(answer) != 2:
        message = f"At step {step}, extend must return a pair: the memory and the log factor."
        raise JobError("invalid_target", message)
    return (
        _rows(answer[0], len(memory), f"The memory from extend at step {step}"),
        _logs(answer[1], len(memory), f"The log factor from extend at step {step}"),
    )


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _rows(answer: ArrayLike, count: int, what: str) -> Array:
    array = np.array(answer)  # a copy, since the target may use its buffer again
    if array.shape[:1] != (count,):
        message = f"{what} must have a row for each of {count} particles, not shape {array.shape}."
        raise JobError("invalid_target", message)
    return array


def _logs(answer: ArrayLike, count: int, what: str) -> Array:
    logs = np.array(answer, dtype=float)
    if logs.shape != (count,):
        raise JobError("invalid_target", f"{what} must have shape ({count},), not {logs.shape}.")
    _refuse(~(logs < np.inf), f"{what} is NaN or +inf")
    return logs


def _refuse(is_bad: Array, fault: str) -> None:
    if is_bad.any():
        count = is_bad.reshape(len(is_bad), -1).any(axis=1).sum()
        raise JobError("not_a_number", f"{fault} for {count} of {len(is_bad)} particles.")
