"""The options of every method that runs a particle filter, and the filter they describe."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from backsim_core.errors import JobError
from backsim_core.filters.forward_kernels import Mode, forward_kernels
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.proposals import MOST_SHOCKS, Mover, Proposal
from backsim_core.jobs.method import Count, Options, Problem, Real
from backsim_core.language.distributions.entry import Noise
from backsim_core.language.model import Model

# About a tenth of a second: anything smaller is not worth sending to another worker.
UNIT_WORK = 16_000_000


class ProposalOptions(Options):
    proposal: Proposal | None = Field(
        default=None,
        description="How particles move: by the transition, by a normal approximation given the "
        "row's observations, or by the model's `proposal:` block, which is the default if there.",
    )


class FilterOptions(ProposalOptions):
    auxiliary: bool = Field(
        default=False, description="Favour the parents that predict the next observations."
    )
    resampling: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"
    ess_threshold: Annotated[Real, Field(ge=0, le=1)] = Field(
        default=0.5, description="Resample at this share of the particles or less; 1 is every row."
    )

    def new_pass(
        self, problem: Problem[Any], history: int, keeps_lineage: bool, summarises: bool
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
            forward_kernels(problem.model, Mode.FILTER, options.proposal, options.auxiliary),
            options.resampling,
        )


class ForwardOptions(FilterOptions):
    particles: Count = Field(default=10_000, description="Particles in the forward pass.")
    target_mcse: Annotated[Real, Field(gt=0)] | None = Field(
        default=None,
        description="Add particles until the states' Monte Carlo errors are this share of their "
        "sds and, for a filter, log_likelihood_se is this or less.",
    )


ProposalOptionsT = TypeVar("ProposalOptionsT", bound=ProposalOptions)


def normal_shocks(model: Model) -> int:
    draws = model.transition.draws
    return sum(len(draw.values) for draw in draws if draw.distribution.standardise)


def can_linearise(model: Model) -> bool:
    return 0 < normal_shocks(model) <= MOST_SHOCKS


def robust_proposal(model: Model) -> Proposal:
    """For filters that no user sized: the one least likely to collapse."""
    return (
        "model" if model.proposal.draws else "linearized" if can_linearise(model) else "bootstrap"
    )


def better_filter(problem: Problem[Any]) -> str:
    """For a warning's remedy, which must not name what is in use or would be refused."""
    may_help = can_linearise(problem.model) and problem.options.proposal != "linearized"
    return "more particles" + " or the proposal 'linearized'" * may_help


def is_fully_adaptable(model: Model) -> bool:
    """Whether both the best proposal and the predictive density are known exactly."""
    return can_linearise(model) and Mover(model, Noise()).look_ahead()[1]


def resolve_forward(problem: Problem[ProposalOptionsT]) -> ProposalOptionsT:
    """Every such method's `resolve` starts here."""
    options, model = problem.options, problem.model
    usable = [
        "bootstrap",
        *["linearized"] * can_linearise(model),
        *["model"] * bool(model.proposal.draws),
    ]
    if options.proposal is None:
        adapts = getattr(options, "auxiliary", False) and is_fully_adaptable(model)
        chosen = "model" if model.proposal.draws else "linearized" if adapts else "bootstrap"
        return options.model_copy(update={"proposal": chosen})
    if options.proposal not in usable:
        need = f"from 1 to {MOST_SHOCKS} normal or log-normal draws in each row's transition"
        need = "a block 'proposal:' in the model" if options.proposal == "model" else need
        message = f"The proposal '{options.proposal}' needs {need}. Use {' or '.join(usable)}."
        raise JobError("method_not_applicable", message)
    return options


def forward_pass(
    problem: Problem[Any], history: int = 2, keeps_lineage: bool = False, summarises: bool = False
) -> ForwardPass:
    return problem.options.new_pass(problem, history, keeps_lineage, summarises)
