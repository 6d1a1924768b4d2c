"""The likelihood as a sampler sees it: a number at given parameters, and states to go with it."""

import math
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.lineage_loop import lineage_moments
from backsim_core.filters.parents import Parents
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays, Budget
from backsim_core.language.kernel import Kernel, compile_kernel, shared
from backsim_core.language.model import Model
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.streams import Stream, fill_normal
from backsim_core.samplers.unconstrained import constrained, coordinates


class Likelihood(Protocol):
    parameters: Floats
    """A `Problem.parameter_block`, which the sampler writes."""

    def evaluate(self, stream: Stream, budget: Budget) -> float:
        """The log of an unbiased estimate. Raises `JobError` where it is zero or undefined."""

    def accept(self, stream: Stream, budget: Budget, path: Floats) -> Floats | None:
        """The sampler keeps the last evaluation. Draw `path` (by slot and step) given it.

        May return the states' means and variances (by state and step) over many such paths.
        """

    def checkpoint(self) -> Arrays: ...

    def restore(self, state: Arrays) -> None: ...


@lru_cache(maxsize=64)
def prior_kernel(model: Model, free: tuple[str, ...]) -> Kernel:
    """Writes the parameters, then the log prior. Reads the coordinates and the fixed values."""
    values, log_prior = constrained(model, free)
    return compile_kernel(
        [*values, log_prior], shared(coordinates(free)), shared(model.parameter_leaves)
    )


class Prior:
    def __init__(self, problem: Problem[Any], parameters: Floats) -> None:
        self._point, self._parameters = workspace(len(problem.free), 1), parameters
        kernel = prior_kernel(problem.model, problem.free)
        self._write = kernel.bind(1, parameters, self._point, problem.parameter_block())

    def move_to(self, point: Floats) -> float:
        """Write the parameters at these coordinates, and return their log prior density."""
        self._point[:, 0] = point
        self._write()
        log_prior = float(self._parameters[-1, 0])
        return log_prior if log_prior < math.inf else -math.inf


class ParticleLikelihood:
    def __init__(
        self,
        forward: ForwardPass,
        states: str = "path",
        backward_paths: int = 1,
        correlation: float = 0.0,
        truncation: int = 0,
    ) -> None:
        """`forward` keeps its whole history and lineage, unless `accept` is never called."""
        self._forward, self._states, self._backward_paths = forward, states, backward_paths
        self.parameters = forward.parameters
        self._correlation, self._has_noise = correlation, False
        self._noise = [forward.new_noise_record() for _ in range(2)] if correlation else []
        self._parents = None
        if states == "backward":
            self._parents = Parents(
                forward.problem, forward.parameters, forward.cloud.size, truncation
            )

    def evaluate(self, stream: Stream, budget: Budget) -> float:
        forward = self._forward
        if self._noise:
            if not self._has_noise:
                fill_normal(stream, self._noise[0].ravel(), self._noise[0].size)
                self._has_noise = True
            forward.echo(self._correlation, *self._noise)
        forward.use_parameters()
        for _ in forward.run(stream):
            budget.check()
        return forward.log_likelihood

    def keep_noise(self) -> None:
        self._noise.reverse()

    def accept(self, stream: Stream, budget: Budget, path: Floats) -> Floats | None:
        forward = self._forward
        self.keep_noise()
        states, steps = len(forward.problem.model.states), forward.steps
        if self._parents:
            self._parents.use_parameters()
            paths = np.empty((self._backward_paths, states, steps))
            for drawn in paths:
                forward.draw_path(stream, path, budget.check, self._parents)
                drawn[:] = path[:states, :steps]
            return np.stack([paths.mean(axis=0), paths.var(axis=0)])
        forward.draw_path(stream, path, budget.check)
        if self._states == "path":
            return None
        moments = np.empty((2, states, steps))
        lineage_moments(forward.cloud, moments[0], moments[1])
        return moments

    def checkpoint(self) -> Arrays:
        return {"noise": self._noise[0]} if self._noise else {}

    def restore(self, state: Arrays) -> None:
        if self._noise:
            self._noise[0][:], self._has_noise = state["noise"], True
