"""What the methods with a Kalman filter in each particle share."""

from typing import Literal, Self

from pydantic import Field

from backsim_core.algorithms.kalman.kalman import working_bytes
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.rao_blackwell.forward import MarginalPass
from backsim_core.algorithms.rao_blackwell.steps import line_count
from backsim_core.algorithms.smc.forward_pass import ForwardPass
from backsim_core.errors import JobError
from backsim_core.methods.filtering.options import FilterMethod
from backsim_core.methods.method import Cost, Options, Recommendation
from backsim_core.methods.recommendations import if_partly_linear
from backsim_core.model.model import Model

_PLAIN = {"proposal": "bootstrap", "auxiliary": False, "states": "path", "truncation": None}


class RaoBlackwellised(FilterMethod):
    """It comes first among a method's bases, before the plain method that it varies."""

    proposal: Literal["bootstrap"] = "bootstrap"
    auxiliary: Literal[False] = False

    @classmethod
    def recommendation(cls, model: Model) -> Recommendation | None:
        return if_partly_linear(model)

    def pass_class(self) -> type[ForwardPass]:
        return MarginalPass


class MarginalizeOptions(Options):
    marginalize: bool = Field(
        default=False,
        description="Integrate out the states that are linear and Gaussian given the others, "
        "with a Kalman filter in each particle.",
    )

    def marginalized(self, obstacle: str | None) -> Self:
        """Resolved for `marginalize`, which leaves no choice of proposal."""
        if obstacle:
            message = f"{self.name} cannot run with 'marginalize': {obstacle}. Leave it out."
            raise JobError("method_not_applicable", message)
        for name, plain in _PLAIN.items():
            if getattr(self, name, None) not in (None, plain):
                raise JobError("invalid_job", f"Leave '{name}' out when 'marginalize' is true.")
        return self.replaced(proposal="bootstrap")


def with_kalman_filters(problem: Problem, cost: Cost, all_slots: bool = False) -> Cost:
    """The cost of a plain particle method, once each particle carries a Kalman filter."""
    model = problem.model
    plain = model.slot_count + len(model.observed) + 1
    growth = max(1.0, (line_count(model) + 2 * len(model.states) + 1) / plain)
    smoother = working_bytes(problem, keeps=problem.task != "filter", all_slots=all_slots)
    return Cost(cost.memory_bytes * growth + smoother, cost.work * growth**1.5, cost.remedy)
