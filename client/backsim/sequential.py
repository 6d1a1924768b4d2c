"""Particle methods for targets that the model language cannot express. They run in this process.

Only the names in `__all__` are public. Bad arguments raise `InvalidJobError`. A target that gives
NaN, a wrong shape or no weight to any particle raises `JobFailedError`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from backsim._errors import InvalidJobError, JobFailedError
from backsim_core.algorithms.sequential.backward import Trajectories, run_backward
from backsim_core.algorithms.sequential.forward import Reference, Run, run_forward
from backsim_core.algorithms.sequential.joining import Truncation
from backsim_core.algorithms.sequential.target import Target
from backsim_core.errors import JobError

__all__ = ["Run", "Target", "Trajectories", "backward_simulate", "conditional_smc", "smc"]


def smc(target: Target, *, particles: int, rng: Generator) -> Run:
    """Weighted paths from the target, and an unbiased estimate of its integral."""
    _check_target(target)
    with _running(rng):
        return run_forward(target, _count("particles", particles), rng, None)


def conditional_smc(
    target: Target,
    reference: ArrayLike,
    *,
    particles: int,
    rng: Generator,
    ancestor_sampling: bool = True,
    truncation: Truncation = None,
) -> Run:
    """SMC with one particle held to `reference`, a path of positive density.

    Drawing a path from the result, by `Run.draw` or `backward_simulate`, is a Markov kernel that
    leaves the target invariant with two particles or more. `truncation` is as in
    `backward_simulate`, and makes that approximate.
    """
    _check_target(target)
    path = np.asarray(reference)
    if path.shape[:1] != (target.steps,):
        raise _refusal(f"reference must have {target.steps} steps, not shape {path.shape}.")
    if path.dtype.kind not in "biuf" or not np.isfinite(path).all():
        raise _refusal("reference must hold finite numbers.")
    if truncation is not None and not ancestor_sampling:
        raise _refusal("truncation applies only with ancestor_sampling.")
    held = Reference(path, ancestor_sampling, _truncation(truncation))
    with _running(rng):
        return run_forward(target, _count("particles", particles, least=2), rng, held)


def backward_simulate(
    run: Run, *, trajectories: int, rng: Generator, truncation: Truncation = None
) -> Trajectories:
    """Draw paths backwards through a run's particles. Its target must not have changed since.

    `truncation` is how many later steps weigh each choice: None for all that matter, a number, or
    "adaptive" to stop once the weights settle. The last two are approximations.
    """
    if not isinstance(run, Run):
        raise _refusal(f"run must come from smc or conditional_smc, not be a {type(run).__name__}.")
    with _running(rng):
        return run_backward(run, _count("trajectories", trajectories), _truncation(truncation), rng)


def _check_target(target: Target) -> None:
    for name in ("steps", "start", "propose", "log_proposal", "extend"):
        if not hasattr(target, name):
            raise InvalidJobError("invalid_target", f"The target has no '{name}'.")
    _count("The target's steps", target.steps)


def _count(name: str, value: Any, least: int = 1, otherwise: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise _refusal(f"{name} must be {otherwise}a whole number from {least} up, not {value!r}.")
    return int(value)


def _truncation(value: Truncation) -> Truncation:
    if value is None or value == "adaptive":
        return value
    return _count("truncation", value, otherwise="None, 'adaptive' or ")


def _refusal(message: str) -> InvalidJobError:
    return InvalidJobError("invalid_job", message)


@contextmanager
def _running(rng: Generator) -> Iterator[None]:
    # Given the same seed at every call, a chain would repeat its draws and be silently wrong.
    if not isinstance(rng, Generator):
        raise _refusal("rng must be a numpy.random.default_rng(seed), made once for all calls.")
    try:
        yield
    except JobError as error:
        raise JobFailedError(error.code, error.message) from None
