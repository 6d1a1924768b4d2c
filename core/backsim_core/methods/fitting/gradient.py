"""Gradient ascent. The algorithm is in `algorithms.mle.gradient_ascent`."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from backsim_core.algorithms.mle.gradient_ascent import gradient_ascent
from backsim_core.algorithms.mle.surface import ParticleSurface
from backsim_core.methods.fitting.method import BackwardFit
from backsim_core.methods.method import Count, example
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point
from backsim_core.protocol.checkpoints import Arrays


class Gradient(BackwardFit):
    """Maximum likelihood by gradient ascent, with the score from Fisher's identity."""

    model_config = example(name="gradient", particles=500, trajectories=100)
    name: Literal["gradient"] = "gradient"
    particles: Count = Field(default=500, description="In each forward pass.")
    trajectories: Count = Field(default=100, description="Over which each score is averaged.")

    def iterate(
        self, surface: ParticleSurface, point: Point, saved: Arrays, iterations: range
    ) -> Iterator[Floats]:
        return gradient_ascent(surface, point, saved, iterations, self.particles, self.trajectories)
