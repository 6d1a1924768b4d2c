"""The options of every method that runs a particle filter, and the filter they describe."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from backsim_core.filters.forward_kernels import Mode
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.jobs.method import Count, Options, Problem, Real

# About a tenth of a second: anything smaller is not worth sending to another worker.
UNIT_WORK = 16_000_000


class ForwardOptions(Options):
    particles: Count = Field(10_000, description="Particles in the forward pass.")
    proposal: Literal["bootstrap"] = Field("bootstrap", description="How particles move.")
    resampling: Literal["systematic"] = "systematic"
    ess_threshold: Annotated[Real, Field(ge=0, le=1)] = Field(
        0.5, description="Resample at this share of the particles or less; 1 is every row."
    )


ForwardOptionsT = TypeVar("ForwardOptionsT", bound=ForwardOptions)


def resolve_forward(problem: Problem[ForwardOptionsT]) -> ForwardOptionsT:
    """Every such method's `resolve` starts here."""
    return problem.options


def forward_pass(
    problem: Problem[Any], history: int = 2, keeps_lineage: bool = False, summarises: bool = False
) -> ForwardPass:
    options = problem.options
    return ForwardPass(
        problem,
        Mode.FILTER,
        options.particles,
        options.ess_threshold,
        history,
        keeps_lineage,
        summarises,
    )
