"""Iterated filtering. The algorithm is in `algorithms.mle.if2`."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from backsim_core.algorithms.mle.if2 import if2
from backsim_core.algorithms.mle.surface import ParticleSurface
from backsim_core.algorithms.problem import Problem, with_densities
from backsim_core.methods.fitting.method import ParticleFit
from backsim_core.methods.method import Count, Real, Recommendation, example
from backsim_core.methods.recommendations import if_no_transition_density
from backsim_core.model.model import Model
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point
from backsim_core.protocol.checkpoints import Arrays


class If2(ParticleFit):
    """Maximum likelihood by iterated filtering, which needs no transition density."""

    model_config = example(name="if2", particles=2000, starts=8)
    name: Literal["if2"] = "if2"
    particles: Annotated[Count, Field(ge=2)] = Field(default=1000, description="In the swarm.")
    iterations: Count = Field(default=300, description="The most for each start.")
    cooling: Annotated[Real, Field(gt=0, le=1)] = Field(
        default=0.3, description="What is left of the random walk's size after 50 iterations."
    )
    only_simulates = True
    first_stage: ClassVar[int] = 10

    @classmethod
    def recommendation(cls, model: Model) -> Recommendation | None:
        return if_no_transition_density(model)

    def reparameterize(self, problem: Problem) -> Model:
        return with_densities(problem)

    def history(self, problem: Problem, particles: int) -> int:
        return 2 * (problem.model.slot_count + len(problem.free))

    def iterate(
        self, surface: ParticleSurface, point: Point, saved: Arrays, iterations: range
    ) -> Iterator[Floats]:
        return if2(surface, point, saved, iterations, self.particles, self.cooling)
