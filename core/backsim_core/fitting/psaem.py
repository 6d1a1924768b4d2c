"""Particle stochastic approximation EM (Lindsten and Schön, 2013, Algorithm 21).

Each iteration draws one path by conditional SMC with ancestor sampling, blends its log density
into a running Q, and maximises that. It converges to a stationary point of the likelihood with
any fixed number of particles, at O(N T) an iteration.

Q is kept exactly where there are sufficient statistics. Elsewhere each path's density is replaced
by its quadratic expansion about the iterate that drew it. The blend is then a quadratic too, with
its peak at the last iterate, so its curvature is all that need be kept.
"""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from backsim_core.fitting.complete_data import CompleteData, Recursive, sufficient_statistics
from backsim_core.fitting.newton import newton_step
from backsim_core.fitting.options import ParticleFitOptions
from backsim_core.fitting.path_sums import Paths, whole_paths
from backsim_core.fitting.regularity import moved_states, not_smooth
from backsim_core.fitting.search import axis_widths
from backsim_core.fitting.surface import ParticleSurface, Smoother, Surface
from backsim_core.jobs.method import Count, Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics.arrays import Floats
from backsim_core.samplers.gibbs_chain import Sweep
from backsim_core.smoothers.common import example

_FULL_STEPS = 100


def gain(iteration: int) -> float:
    return float((1 + max(0, iteration - _FULL_STEPS) / 20) ** -0.7)


class Psaem(ParticleFitOptions):
    """Maximum likelihood by stochastic approximation EM, on paths from particle Gibbs."""

    model_config = example(name="psaem", particles=20, starts=4)
    name: Literal["psaem"] = "psaem"
    particles: Annotated[Count, Field(ge=2)] = Field(default=20, description="In each sweep.")
    iterations: Count = Field(default=5000, description="The most for each start.")
    first_stage: ClassVar[int] = 200

    @classmethod
    def unsuited(cls, problem: Problem[Any]) -> str | None:
        return not_smooth(problem)

    def climb(
        self, surface: Surface, point: Floats, memory: Arrays, numbers: range
    ) -> Iterator[Floats]:
        assert isinstance(surface, ParticleSurface)
        scale, complete = surface.scale, surface.complete
        if moved_states(surface.problem):
            complete = Recursive(scale, surface.budget.check, axis_widths(surface, point))
        sweep = Sweep(surface.problem, self.particles)
        writer, path = scale.writer(sweep.parameters), sweep.reference
        if not memory:
            memory["path"] = Smoother(surface, surface.particles).draw(point, 1).current[0]
        path[:], paths = memory["path"], whole_paths(path[None])
        statistics = sufficient_statistics(complete, point, paths)
        memory["path"], memory["has_statistics"] = path, np.array(statistics is not None)
        memory.pop("curvature" if statistics else "sums", None)
        for iteration in numbers:
            writer.move_to(point)
            complete.follow(point, path)
            sweep.run(surface.stream, surface.budget, path)
            if statistics:
                sums = _blend(memory, "sums", statistics.of(paths), gain(iteration))
                point = statistics.maximum(point, sums, paths)
            elif gain(iteration) == 1:
                point = complete.maximum(point, paths, most_steps=3)
            else:
                point = _peak_of_quadratics(complete, point, paths, memory, gain(iteration))
            yield point


def _blend(memory: Arrays, name: str, fresh: Floats, share: float) -> Floats:
    if np.isfinite(fresh).all() or name not in memory:
        kept = memory[name] if name in memory and np.isfinite(memory[name]).all() else fresh
        memory[name] = kept + share * (fresh - kept)
    return memory[name]


def _peak_of_quadratics(
    complete: CompleteData, point: Floats, paths: Paths, memory: Arrays, share: float
) -> Floats:
    _, slope, curvature = complete.expansion(point, paths)
    step = newton_step(_blend(memory, "curvature", curvature, share), share * slope)
    for halvings in range(20):
        trial = complete.scale.moved(point, step / 2**halvings)
        if np.isfinite(complete.height(trial, paths)):
            return trial
    return point
