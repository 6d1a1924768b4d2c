"""The two fits that take expectations over the trajectories of a backward simulator."""

import math
from collections.abc import Iterator
from typing import Any, Literal

from pydantic import Field

from backsim_core.fitting.complete_data import MStep
from backsim_core.fitting.options import ParticleFitOptions
from backsim_core.fitting.regularity import no_backward_scores
from backsim_core.fitting.surface import Smoother, Surface, most_paths
from backsim_core.jobs.method import Count, Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics.arrays import Floats
from backsim_core.smoothers.common import example

_MOMENTUM = 0.75


class BackwardOptions(ParticleFitOptions):
    iterations: Count = Field(default=500, description="The most for each start.")
    trajectories: Count = 1

    @classmethod
    def unsuited(cls, problem: Problem[Any]) -> str | None:
        return no_backward_scores(problem)

    def particles_at(self, iteration: int) -> int:
        return self.particles + 4 * self.trajectories


class Psem(BackwardOptions):
    """Maximum likelihood by EM, with a particle smoother that grows from step to step."""

    model_config = example(name="psem", particles=300, trajectories=30)
    name: Literal["psem"] = "psem"
    particles: Count = Field(default=300, description="At first. Every 25 iterations add as many.")
    trajectories: Count = Field(default=30, description="At first. They grow as the particles do.")

    def particles_at(self, iteration: int) -> int:
        return math.ceil(super().particles_at(iteration) * _growth(iteration))

    def climb(
        self, surface: Surface, point: Floats, memory: Arrays, numbers: range
    ) -> Iterator[Floats]:
        """Lindsten and Schön (2013, Algorithm 10). Its bias goes only as the counts grow."""
        maximise = MStep(surface.complete, memory)
        for iteration in numbers:
            particles, count = (
                math.ceil(own * _growth(iteration)) for own in (self.particles, self.trajectories)
            )
            count = min(count, max(self.trajectories, most_paths(surface.problem)))
            paths = Smoother(surface, particles).draw(point, count)
            point = maximise(point, paths)
            yield point


def _growth(iteration: int) -> float:
    return 1 + (iteration - 1) / 25


class Gradient(BackwardOptions):
    """Maximum likelihood by gradient ascent, with the score from Fisher's identity."""

    model_config = example(name="gradient", particles=500, trajectories=100)
    name: Literal["gradient"] = "gradient"
    particles: Count = Field(default=500, description="In each forward pass.")
    trajectories: Count = Field(default=100, description="Over which each score is averaged.")

    def climb(
        self, surface: Surface, point: Floats, memory: Arrays, numbers: range
    ) -> Iterator[Floats]:
        """Schön et al. (2015, Algorithm 6), with the score scaled by the complete information.

        That is at least the observed information, so a whole step is safe and no size need be
        chosen. Momentum makes up for its being short where much information is missing.
        """
        complete, smoother = surface.complete, Smoother(surface, self.particles)
        for iteration in numbers:
            paths = smoother.draw(point, self.trajectories)
            scaled_score = complete.maximum(point, paths, most_steps=1) - point
            step = (1 + iteration / 50) ** (-2 / 3) * scaled_score
            if "step" in memory:
                before, (height, slope, _) = memory["step"], complete.expansion(point, paths)
                pushed = step + _MOMENTUM * before
                # Momentum is dropped when it would run far downhill, or out of the model.
                allowed = height - 2 * len(point) - 2 * max(0.0, float(slope @ before))
                if complete.height(surface.scale.moved(point, pushed), paths) > allowed:
                    step = pushed
            moved = surface.scale.moved(point, step)
            memory["step"], point = moved - point, moved
            yield point
