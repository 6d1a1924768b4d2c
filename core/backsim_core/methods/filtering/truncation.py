"""The option of every method that weighs a past against a future it may not fully determine."""

from typing import Literal, Self

from pydantic import Field

from backsim_core.algorithms.problem import Problem, with_densities
from backsim_core.methods.method import Count, Options
from backsim_core.model.structure import noiseless_states
from backsim_core.protocol.result import JobWarning


class TruncationOptions(Options):
    truncation: Count | Literal["adaptive"] | None = Field(
        default=None,
        description="Where a state has no noise of its own: how many later rows weigh each parent. "
        "By default, as many as make a difference.",
    )

    @property
    def rows_weighed(self) -> int:
        """As `AncestorSampler` takes it."""
        return self.truncation if isinstance(self.truncation, int) else 0

    def with_truncation(self, problem: Problem) -> Self:
        if self.truncation is None and noiseless_states(with_densities(problem)):
            return self.replaced(truncation="adaptive")
        return self

    def truncation_warnings(self, problem: Problem) -> list[JobWarning]:
        rows = self.rows_weighed
        if not noiseless_states(problem.model) or not 0 < rows < problem.series.steps - 1:
            return []
        message = (
            f"Each parent was weighed by only the next {rows} row(s), which is biased if the model "
            "remembers longer. Leave 'truncation' out to weigh as many as make a difference."
        )
        return [JobWarning(code="approximation", message=message)]
