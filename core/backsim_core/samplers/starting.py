"""Find a chain somewhere to start: scattered candidates, a short climb, and a jump aside."""

import math
from typing import Any

import numpy as np
from scipy import optimize

from backsim_core.errors import JobError
from backsim_core.filters.forward_kernels import Mode, forward_kernels
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.options import robust_proposal
from backsim_core.jobs.method import Problem
from backsim_core.jobs.pilots import PILOT_STREAM
from backsim_core.jobs.protocol import Budget
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.streams import Stream, new_stream
from backsim_core.samplers.candidates import Candidates
from backsim_core.samplers.likelihood import Likelihood, ParticleLikelihood, Prior
from backsim_core.samplers.unconstrained import constrained

LEAST_PARTICLES = 128
_CANDIDATES, _MOST_CANDIDATES = 16, 200
_CLIMBS_PER_PARAMETER, _SIMPLEX_TRIALS_PER_PARAMETER, _MOST_RIDGE_RUNS = 25, 40, 6
# A drop in log density of this much is four standard deviations along one axis.
_DISPERSION = 8.0
# The logarithm of 1e65.
_BEYOND_ANY_UNIT = 150.0


def scouting_likelihood(
    problem: Problem[Any], particles: int = LEAST_PARTICLES
) -> ParticleLikelihood:
    """A small filter, for a sampler that has no likelihood of its own."""
    proposal = getattr(problem.options, "proposal", None) or "bootstrap"
    kernels = forward_kernels(problem.model, Mode.FILTER, proposal)
    count, steps = max(particles, LEAST_PARTICLES), problem.series.steps
    return ParticleLikelihood(
        ForwardPass(problem, Mode.FILTER, count, 0.5, steps, True, kernels=kernels)
    )


def find_mode(problem: Problem[Any], budget: Budget) -> tuple[Floats, dict[str, float]]:
    """For a pilot: roughly the posterior's mode, as coordinates and as every parameter's value."""
    model, stream = problem.model, new_stream(problem.seed, PILOT_STREAM, 0)
    kernels = forward_kernels(model, Mode.FILTER, robust_proposal(model))
    for particles in (2 * LEAST_PARTICLES, 40 * LEAST_PARTICLES):
        likelihood = ParticleLikelihood(
            ForwardPass(problem, Mode.FILTER, particles, 0.5, kernels=kernels)
        )
        search = Search(problem, likelihood, stream, budget)
        try:
            search.climb()
            break
        except JobError:
            if particles > 2 * LEAST_PARTICLES:
                raise
    search.refuse_if_unbounded()
    Prior(problem, likelihood.parameters).move_to(search.point)
    return search.point, dict(
        zip(model.parameters, likelihood.parameters[:, 0].tolist(), strict=False)
    )


class Search:
    def __init__(
        self,
        problem: Problem[Any],
        likelihood: Likelihood,
        stream: Stream,
        budget: Budget,
        path: Floats | None = None,
    ) -> None:
        """`path`, if given, is kept as one that is possible at `point`."""
        self._problem, self._likelihood, self._budget, self._path = (
            problem,
            likelihood,
            budget,
            path,
        )
        self._stream, self._random = stream, np.random.default_rng(stream)
        self._prior = Prior(problem, likelihood.parameters)
        self._movable = [
            axis for axis, name in enumerate(problem.free) if name not in problem.start
        ]
        self.point, self.height = np.zeros(len(problem.free)), -math.inf
        self._failure: JobError | None = None

    def climb(self) -> None:
        """Leave `point` near a mode, with the parameters in `start` as they were given."""
        candidates = Candidates(self._problem, self._stream, self._random)
        for tried in range(1, (_MOST_CANDIDATES if self._movable else _CANDIDATES) + 1):
            self._consider(
                candidates.from_prior() if tried % 2 == 0 else candidates.near_origin(), self.height
            )
            if self.height > -math.inf and (tried >= _CANDIDATES or not self._movable):
                break
        else:
            if self._failure and not self._movable:
                raise self._failure
            cause = self._failure.message if self._failure else "The prior rules them all out."
            raise JobError(
                "no_starting_point",
                f"None of {tried} starting points could give rise to the data. Give values in "
                f"'start', or use more particles. The last failure: {cause}",
            )
        for axis in self._movable * _CLIMBS_PER_PARAMETER:
            reach = max(1.0, abs(self.point[axis])) * 10 ** self._random.uniform(-1.5, 0.3)
            step = np.eye(len(self.point))[axis] * self._random.normal() * reach
            while self._consider(self.point + step, self.height):
                step *= 2
        for _ in range(_MOST_RIDGE_RUNS if len(self._movable) > 1 else 0):
            before = self.height
            self._follow_ridge()
            if self.height < before + _DISPERSION:
                break

    def _follow_ridge(self) -> None:
        """Steps along the axes stall where parameters trade off. A simplex turns to follow."""
        axes, size = self._movable, len(self._movable)

        def depth(moved: Floats) -> float:
            point = self.point.copy()
            point[axes] = moved
            height = self._height_at(point)
            if height > self.height:
                self._keep(point, height)
            return -height

        start = self.point[axes]
        sides = 0.2 * np.maximum(1.0, np.abs(start)) * self._random.choice([-1, 1], size)
        options = {
            "initial_simplex": np.vstack([start, start + np.diag(sides)]),
            "maxfev": size * _SIMPLEX_TRIALS_PER_PARAMETER,
            "xatol": math.inf,
            "fatol": _DISPERSION / 4,
            "adaptive": True,
        }
        with np.errstate(invalid="ignore"):
            optimize.minimize(depth, start, method="Nelder-Mead", options=options)

    def refuse_if_unbounded(self) -> None:
        """A climb that only rounding stopped shows that the posterior cannot be normalised."""
        problem = self._problem
        values = constrained(problem.model, problem.free)[0]
        for axis in self._movable:
            name, far = problem.free[axis], self.point[axis]
            is_plain = values[problem.model.parameters.index(name)].op in ("coordinate", "floor")
            if is_plain or abs(far) < _BEYOND_ANY_UNIT:
                continue
            way_back = np.eye(len(self.point))[axis] * far / 4
            heights = [self._height_at(self.point - quarters * way_back) for quarters in (3, 2, 1)]
            if np.isfinite(heights).all() and np.diff(heights).min() > 0.1 * abs(far):
                raise JobError(
                    "unbounded_likelihood",
                    f"The likelihood grows without bound as '{name}' goes to the "
                    f"{'lower' if far < 0 else 'upper'} end of its range, so there is no "
                    "posterior. The model can match some values exactly, such as a run of equal "
                    f"ones at a sensor's limit. Make those values missing, fix '{name}' in "
                    "'parameters', or give it a prior that stops short, such as a Uniform.",
                )

    def disperse(self) -> None:
        """Chains that all began at the mode would agree even if they could not mix."""
        self.refuse_if_unbounded()
        floor = self.height
        for axis in self._movable:
            floor -= _DISPERSION / math.sqrt(len(self._movable))
            step = (
                np.eye(len(self.point))[axis]
                * self._random.normal()
                * max(2.0, abs(self.point[axis]))
            )
            for halvings in range(12):
                if self._consider(self.point + step / 2**halvings, floor):
                    break

    def _height_at(self, point: Floats) -> float:
        log_prior = self._prior.move_to(point)
        if log_prior == -math.inf:
            return log_prior
        try:
            return log_prior + self._likelihood.evaluate(self._stream, self._budget)
        except JobError as error:
            self._failure = error
            return -math.inf

    def _consider(self, point: Floats, floor: float) -> bool:
        height = self._height_at(point)
        if height > floor:
            self._keep(point, height)
        return height > floor

    def _keep(self, point: Floats, height: float) -> None:
        """`point` must be the last one evaluated."""
        self.point, self.height = point, height
        if self._path is not None:
            self._likelihood.accept(self._stream, self._budget, self._path)
