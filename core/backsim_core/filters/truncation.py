"""The option of every method that weighs a past against a future it may not fully determine."""

from typing import Any, Literal, TypeVar

from pydantic import Field

from backsim_core.jobs.method import Count, Options, Problem, by_leaf
from backsim_core.jobs.result import JobWarning
from backsim_core.language.innovations import innovation_form, singular_draws
from backsim_core.language.model import Model
from backsim_core.language.structure import noiseless_states


class TruncationOptions(Options):
    truncation: Count | Literal["adaptive"] | None = Field(
        default=None,
        description="Where a state has no noise of its own: how many later rows weigh each parent. "
        "By default, as many as make a difference.",
    )

    @property
    def rows_weighed(self) -> int:
        """As `Parents` takes it."""
        return self.truncation if isinstance(self.truncation, int) else 0


TruncationOptionsT = TypeVar("TruncationOptionsT", bound=TruncationOptions)


def with_densities(problem: Problem[Any]) -> Model:
    """The model, with any singular normal draw rewritten over its shocks, which have a density."""
    return innovation_form(problem.model, singular_draws(problem.model, by_leaf(problem.fixed)))


def resolve_truncation(problem: Problem[Any], options: TruncationOptionsT) -> TruncationOptionsT:
    if options.truncation is None and noiseless_states(with_densities(problem)):
        return options.model_copy(update={"truncation": "adaptive"})
    return options


def truncation_warnings(problem: Problem[Any]) -> list[JobWarning]:
    rows = problem.options.rows_weighed
    if not noiseless_states(problem.model) or not 0 < rows < problem.series.steps - 1:
        return []
    message = (
        f"Each parent was weighed by only the next {rows} row(s), which is biased if the model "
        "remembers longer. Leave 'truncation' out to weigh as many as make a difference."
    )
    return [JobWarning(code="approximation", message=message)]
