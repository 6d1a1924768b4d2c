"""Particle smoother EM. The algorithm is in `algorithms.mle.psem`."""

import math
from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from backsim_core.algorithms.mle.psem import growth, psem
from backsim_core.algorithms.mle.surface import ParticleSurface
from backsim_core.methods.fitting.method import BackwardFit
from backsim_core.methods.method import Count, example
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point
from backsim_core.protocol.checkpoints import Arrays


class Psem(BackwardFit):
    """Maximum likelihood by EM, with a particle smoother that grows from step to step."""

    model_config = example(name="psem", particles=300, trajectories=30)
    name: Literal["psem"] = "psem"
    particles: Count = Field(default=300, description="At first. Every 25 iterations add as many.")
    trajectories: Count = Field(default=30, description="At first. They grow as the particles do.")

    def largest_iteration(self) -> tuple[int, int]:
        particles, trajectories = super().largest_iteration()
        return math.ceil(particles * growth(self.iterations)), trajectories

    def iterate(
        self, surface: ParticleSurface, point: Point, saved: Arrays, iterations: range
    ) -> Iterator[Floats]:
        return psem(surface, point, saved, iterations, self.particles, self.trajectories)
