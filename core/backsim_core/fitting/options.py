"""What the options of all fits share, and what a method adds to them: its way of climbing."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

from pydantic import Field

from backsim_core.filters.options import ProposalOptions
from backsim_core.fitting.surface import Surface
from backsim_core.jobs.method import Count, Options, Problem, Real
from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics.arrays import Floats


class FitOptions(Options):
    iterations: Count = Field(
        default=1000, description="The most for each start. It stops sooner on convergence."
    )
    starts: Annotated[Count, Field(le=256)] | None = Field(
        default=None,
        description="Independent runs, of which the best is kept. The first begins at the job's "
        "'start'. By default 1 if there is a 'start', else 2, or 4 for the Kalman methods.",
    )
    tolerance: Annotated[Real, Field(ge=1e-6, le=0.3)] | None = Field(
        default=None, description="The error to aim for in each estimate, in standard errors."
    )
    refine: bool = Field(
        default=True,
        description="End with Newton steps on the observed information. False runs all the "
        "iterations and reports their own estimate.",
    )
    first_stage: ClassVar[int] = 10
    """Iterations before the first look at the likelihood."""

    @classmethod
    def unsuited(cls, problem: Problem[Any]) -> str | None:
        """Why the method cannot estimate this job's free parameters, if it cannot."""
        return None

    def climb(
        self, surface: Surface, point: Floats, memory: Arrays, numbers: range
    ) -> Iterator[Floats]:
        """Yield the iterates of these numbers, counted from 1; fewer only if no more is to gain.

        `memory` is all that passes from one call to the next, and is empty at the first.
        """
        raise NotImplementedError

    def particles_at(self, iteration: int) -> int:
        """The particles and trajectories of one iteration, as a measure of its cost."""
        return 1


class ParticleFitOptions(FitOptions, ProposalOptions):
    particles: Count = 1000

    def particles_at(self, iteration: int) -> int:
        return self.particles
