"""Where a chain starts: the best candidate, a short climb, and a jump aside."""

import math
from functools import partial
from itertools import cycle

import numpy as np
from scipy import optimize

from backsim_core.algorithms.likelihood.candidates import Candidates
from backsim_core.algorithms.likelihood.likelihood import ParticleLikelihood
from backsim_core.algorithms.likelihood.objective import Objective
from backsim_core.algorithms.likelihood.search import Search, movable_axes
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.forward_pass import FilterSettings, ForwardPass
from backsim_core.algorithms.smc.proposals import robust_proposal
from backsim_core.errors import JobError
from backsim_core.model.unconstrained import constrained
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Path, Point
from backsim_core.numerics.streams import Stream
from backsim_core.protocol.budget import Budget

LEAST_PARTICLES = 128
_CANDIDATES = 16
_CLIMBS_PER_PARAMETER, _SIMPLEX_TRIALS_PER_PARAMETER, _MOST_RIDGE_RUNS = 25, 40, 6
# A drop in log density of this much is four standard deviations along one axis.
_DISPERSION = 8.0
# The logarithm of 1e65.
_BEYOND_ANY_UNIT = 150.0


def find_mode(problem: Problem, stream: Stream, budget: Budget) -> tuple[Floats, dict[str, float]]:
    """For a pilot: roughly the posterior's mode, as coordinates and as every parameter's value."""
    for particles in (2 * LEAST_PARTICLES, 40 * LEAST_PARTICLES):
        settings = FilterSettings(particles, robust_proposal(problem.model))
        objective = Objective(problem, ParticleLikelihood(ForwardPass(problem, settings)), stream)
        search = ModeSearch(objective, budget)
        try:
            search.climb()
            break
        except JobError:
            if particles > 2 * LEAST_PARTICLES:
                raise
    search.refuse_if_unbounded()
    objective.transform.move_to(search.point)
    values = objective.likelihood.parameters[:, 0].tolist()
    return search.point, dict(zip(problem.model.parameters, values, strict=False))


class ModeSearch(Search):
    def __init__(self, objective: Objective, budget: Budget, path: Path | None = None) -> None:
        """`path`, if given, is kept as one that is possible at `point`."""
        problem = self._problem = objective.problem
        log_posterior = partial(objective.log_posterior, budget=budget)
        super().__init__(log_posterior, lambda: objective.failure, movable_axes(problem))
        self._objective, self._budget, self._path = objective, budget, path
        self._random = np.random.default_rng(objective.stream)

    def keep(self, point: Point, value: float) -> None:
        super().keep(point, value)
        if self._path is not None:
            self._objective.likelihood.accept(self._objective.stream, self._budget, self._path)

    def climb(self) -> None:
        """Leave `point` near a mode, with the parameters in `start` as they were given."""
        candidates = Candidates(self._problem, self._objective.stream, self._random)
        kinds = cycle([candidates.near_origin, candidates.from_prior])
        self.scatter((draw() for draw in kinds), _CANDIDATES)
        for axis in self.movable * _CLIMBS_PER_PARAMETER:
            reach = max(1.0, abs(self.point[axis])) * 10 ** self._random.uniform(-1.5, 0.3)
            step = np.eye(len(self.point))[axis] * self._random.normal() * reach
            while self.consider(self.point + step, self.value):
                step *= 2
        for _ in range(_MOST_RIDGE_RUNS if len(self.movable) > 1 else 0):
            before = self.value
            self._follow_ridge()
            if self.value < before + _DISPERSION:
                break

    def _follow_ridge(self) -> None:
        """Steps along the axes stall where parameters trade off. A simplex turns to follow."""
        axes, size = self.movable, len(self.movable)

        def loss(moved: Point) -> float:
            point = self.point.copy()
            point[axes] = moved
            value = self.log_density(point)
            if value > self.value:
                self.keep(point, value)
            return -value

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
            optimize.minimize(loss, start, method="Nelder-Mead", options=options)

    def refuse_if_unbounded(self) -> None:
        """A climb that only rounding stopped shows that the posterior cannot be normalised."""
        problem = self._problem
        parameters = constrained(problem.model, problem.free)[0]
        for axis in self.movable:
            name, far = problem.free[axis], self.point[axis]
            is_plain = parameters[problem.model.parameters.index(name)].op in (
                "coordinate",
                "floor",
            )
            if is_plain or abs(far) < _BEYOND_ANY_UNIT:
                continue
            way_back = np.eye(len(self.point))[axis] * far / 4
            values = [self.log_density(self.point - quarters * way_back) for quarters in (3, 2, 1)]
            if np.isfinite(values).all() and np.diff(values).min() > 0.1 * abs(far):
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
        floor = self.value
        for axis in self.movable:
            floor -= _DISPERSION / math.sqrt(len(self.movable))
            step = (
                np.eye(len(self.point))[axis]
                * self._random.normal()
                * max(2.0, abs(self.point[axis]))
            )
            for halvings in range(12):
                if self.consider(self.point + step / 2**halvings, floor):
                    break
