"""Find a chain somewhere to start: scattered candidates, then a short climb.

A vague prior's own draws are mostly absurd, and a point near the origin is absurd for data in
the thousands, so both kinds are tried and judged by a small particle filter.
"""

import math
from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.filters.forward_kernels import Mode
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.jobs.method import Problem, by_leaf
from backsim_core.jobs.protocol import Budget
from backsim_core.language.distributions.entry import Noise
from backsim_core.language.expressions import Expr, evaluate, substitute
from backsim_core.language.kernel import compile_kernel, shared
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.streams import Stream, new_stream
from backsim_core.samplers.unconstrained import constrained, coordinates, unconstrained

LEAST_PARTICLES = 128
_CANDIDATES, _MOST_CANDIDATES = 16, 200
_CLIMBS_PER_PARAMETER = 25
_STREAM = 1


def find_start(
    problem: Problem[Any], chain: int, particles: int, path: Floats, budget: Budget
) -> Floats:
    """Return the coordinates of a start, and write a path that is possible under it."""
    search = _Search(problem, chain, max(particles, LEAST_PARTICLES), path, budget)
    movable = [axis for axis, name in enumerate(problem.free) if name not in problem.start]
    for tried in range(1, _MOST_CANDIDATES + 1):
        search.consider(search.candidate(from_prior=tried % 2 == 0))
        if search.height > -math.inf and (tried >= _CANDIDATES or not movable):
            break
        if not movable and tried >= _CANDIDATES:
            break
    if search.height == -math.inf:
        if not movable and search.failure:
            raise search.failure
        cause = search.failure.message if search.failure else "The prior rules them all out."
        raise JobError(
            "no_starting_point",
            f"None of {tried} starting points could give rise to the data. Give values in 'start', "
            f"or use more particles. The last failure: {cause}",
        )
    for axis in movable * _CLIMBS_PER_PARAMETER:
        step = np.zeros(len(search.best))
        step[axis] = search.random.normal() * max(
            1.0, abs(search.best[axis]) * search.random.random()
        )
        while search.consider(search.best + step):
            step *= 2
    return search.best


class _Search:
    def __init__(
        self, problem: Problem[Any], chain: int, particles: int, path: Floats, budget: Budget
    ) -> None:
        self._problem, self._path, self._budget = problem, path, budget
        self._stream: Stream = new_stream(problem.seed, chain, _STREAM)
        self.random = np.random.default_rng(self._stream)
        steps = problem.series.steps
        self._forward = ForwardPass(problem, Mode.FILTER, particles, 0.5, steps, keeps_lineage=True)
        model, free = problem.model, problem.free
        self._fixed, self._point = problem.parameter_block(), workspace(len(free), 1)
        values, log_prior = constrained(model, free)
        given = shared(model.parameter_leaves)
        self._prior = compile_kernel([*values, log_prior], shared(coordinates(free)), given)
        self._values, self._coordinates = values, unconstrained(model, free)
        self._noise = noise = Noise()
        drawn: dict[Expr, Expr] = {}
        for draw in model.priors.draws:
            for value, sample in zip(
                draw.values, substitute(draw.sample(noise), drawn), strict=True
            ):
                if value.key in free and value.key not in problem.start:
                    drawn[value] = sample
        outputs = substitute(model.parameter_leaves, drawn)
        self._prior_draw = compile_kernel(outputs, given, shared([*noise.normals, *noise.uniforms]))
        self.best, self.height = np.zeros(len(free)), -math.inf
        self.failure: JobError | None = None

    def candidate(self, from_prior: bool) -> Floats:
        problem = self._problem
        given = {**problem.fixed, **problem.start}
        known: dict[Expr, Any] = by_leaf(given)
        if from_prior:
            known = dict(
                zip(problem.model.parameter_leaves, self._draw_from_prior(given), strict=True)
            )
        else:
            point = self.random.uniform(-2, 2, len(problem.free))
            mapped = evaluate(
                self._values, known | dict(zip(coordinates(problem.free), point, strict=True))
            )
            pairs = zip(problem.model.parameter_leaves, self._values, strict=True)
            known = {parameter: mapped[value] for parameter, value in pairs} | known
        found = evaluate(self._coordinates, known)
        return np.array([found[coordinate] for coordinate in self._coordinates])

    def consider(self, point: Floats) -> bool:
        """Keep `point` if it is the best so far."""
        forward = self._forward
        self._point[:, 0] = point
        self._prior.bind(1, forward.parameters, self._point, self._fixed)()
        log_prior = forward.parameters[-1, 0]
        if not math.isfinite(log_prior):
            return False
        forward.use_parameters()
        try:
            for _ in forward.run(self._stream):
                self._budget.check()
        except JobError as error:
            self.failure = error
            return False
        if not log_prior + forward.log_likelihood > self.height:
            return False
        self.best, self.height = point, log_prior + forward.log_likelihood
        forward.draw_path(self._stream, self._path, self._budget.check)
        return True

    def _draw_from_prior(self, given: dict[str, float]) -> Floats:
        names, noise = self._problem.model.parameters, self._noise
        shocks = [
            *self.random.normal(size=len(noise.normals)),
            *self.random.random(len(noise.uniforms)),
        ]
        out, values, lines = (
            workspace(count, 1) for count in (len(names), len(names), len(shocks))
        )
        values[:, 0], lines[:, 0] = [given.get(name, math.nan) for name in names], shocks
        self._prior_draw.bind(1, out, values, lines, stream=self._stream)()
        return out[:, 0]
