"""The marginal smoothers that weigh all pairs of particles at each row."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from pydantic import Field

from backsim_core.jobs.method import Cost, Count, Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.jobs.result import JobWarning
from backsim_core.smoothers import reweighing
from backsim_core.smoothers.common import example
from backsim_core.smoothers.history import WEIGHT_WORK, history_bytes
from backsim_core.smoothers.marginals import MarginalOptions, marginal_method


class _Quadratic(MarginalOptions):
    particles: Count = Field(2000, description="Particles. The time grows with their square.")
    recursion: ClassVar[type[reweighing.Reweigher]]
    filters: ClassVar[int] = 1

    def smooth(
        self, problem: Problem[Any], replicate: int, report: Callable[[float], None]
    ) -> Arrays:
        return self.recursion(problem, replicate, report).run()

    def replicate_cost(self, problem: Problem[Any]) -> Cost:
        work = problem.series.steps * self.particles * (1 + self.particles * WEIGHT_WORK)
        return Cost(self.filters * history_bytes(problem), self.filters * work, "'particles'")


class Ffbsm(_Quadratic):
    """Each row's smoothed state, by exact backward weights on the filter's particles."""

    model_config = example(name="ffbsm", particles=2000)
    name: Literal["ffbsm"] = "ffbsm"
    recursion = reweighing.Reweigher


class Tanizaki(_Quadratic):
    """Each row's smoothed state, by resampling pairs of a filtered and a later smoothed draw."""

    model_config = example(name="tanizaki", particles=2000)
    name: Literal["tanizaki"] = "tanizaki"
    recursion = reweighing.Tanizaki


class TwoFilter(_Quadratic):
    """Each row's smoothed state, from a forward filter and a backward information filter."""

    model_config = example(name="two_filter", particles=2000)
    name: Literal["two_filter"] = "two_filter"
    recursion = reweighing.TwoFilter
    filters = 2


class MhMarginal(_Quadratic):
    """Each row's smoothed state, by a Metropolis-Hastings chain over the filter's particles."""

    model_config = example(name="mh_marginal", particles=2000)
    name: Literal["mh_marginal"] = "mh_marginal"
    as_published: bool = Field(
        False, description="Use the acceptance ratio of Gao and Zhang (2018), which is biased."
    )
    recursion = reweighing.MetropolisMarginal

    def own_warnings(self) -> list[JobWarning]:
        message = (
            "The published acceptance ratio leaves out the predictive density, so these states "
            "are biased however many particles are used. Leave 'as_published' out to mend it."
        )
        return [JobWarning(code="biased_method", message=message)] if self.as_published else []


METHODS = [marginal_method(options) for options in (Ffbsm, MhMarginal, Tanizaki, TwoFilter)]
