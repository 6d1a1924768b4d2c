"""The Rao-Blackwellised filter and smoother. Both report the linear states and the others."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from backsim_core.errors import JobError
from backsim_core.exact.kalman import plain_observations
from backsim_core.filters import particle_filter
from backsim_core.filters.forward_kernels import Mode
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.options import FilterOptions
from backsim_core.jobs.method import Count, Findings, Method, Problem, Revision
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.equations import linear_system
from backsim_core.language.linear import linear_states
from backsim_core.language.model import Draw, Model
from backsim_core.marginal.backward import MarginalExactWalker, MarginalMetropolisWalker
from backsim_core.marginal.forward import MarginalPass, with_filters
from backsim_core.marginal.steps import cannot_marginalise, cannot_weigh_backward
from backsim_core.smoothers.common import example
from backsim_core.smoothers.trajectories import TrajectoryOptions, trajectory_method
from backsim_core.smoothers.walk import Walker

_DEFAULT_MOVES = 20


class _MarginalOptions(FilterOptions):
    proposal: Literal["bootstrap"] = "bootstrap"
    auxiliary: Literal[False] = False

    def new_pass(
        self, problem: Problem[Any], history: int, keeps_lineage: bool, summarises: bool
    ) -> ForwardPass:
        return MarginalPass(problem, Mode.FILTER, history, keeps_lineage, summarises)


class RbParticleFilter(_MarginalOptions, particle_filter.ParticleFilter):
    """The particle filter, with a Kalman filter in each particle for the linear states."""

    model_config = example(name="rb_particle_filter", particles=5000)
    name: Literal["rb_particle_filter"] = "rb_particle_filter"  # type: ignore[assignment]


class RbFfbsi(_MarginalOptions, TrajectoryOptions):
    """Backward simulation of the states that are not linear, and exact smoothing of the rest."""

    model_config = example(name="rb_ffbsi", particles=2000, trajectories=500)
    name: Literal["rb_ffbsi"] = "rb_ffbsi"
    backward: Literal["mh", "exhaustive"] = Field(
        "mh", description="Choose each parent by a few MH moves, or by weighing every particle."
    )
    steps: Count | None = Field(
        None, description=f"For mh: moves for each draw, {_DEFAULT_MOVES} by default."
    )
    keeps_slots: ClassVar[bool] = True

    def settled(self, model: Model) -> Self:
        if self.backward == "mh":
            return self.model_copy(update={"steps": self.steps or _DEFAULT_MOVES})
        if self.steps:
            raise JobError("invalid_job", "rb_ffbsi reads 'steps' only when 'backward' is 'mh'.")
        return self

    def walker(self, forward: ForwardPass, trajectories: int) -> Walker:
        if self.steps:
            return MarginalMetropolisWalker(forward, trajectories, self.steps)
        return MarginalExactWalker(forward, trajectories, 0)

    def work_per_draw(self, model: Model) -> float:
        return 30 + (self.steps or self.particles / 3)

    def needs_lineage(self) -> bool:
        return self.backward == "mh"


def plain_links(model: Model) -> list[Draw]:
    """The statements outside the linear part whose densities the backward weights need."""
    linking = [d for d in linear_system(model).later.plain if "previous" in d.log_density.kinds]
    return [*linking, *plain_observations(model)]


def _marginal(plain: Method[Any], **traits: Any) -> Method[Any]:
    def combine(problem: Problem[Any], outputs: list[Arrays]) -> Findings | Revision:
        findings = plain.combine(problem, outputs)
        assert isinstance(findings, Findings)
        findings.fields["diagnostics"]["marginalized"] = linear_states(problem.model)
        if "moments" in outputs[0]:
            _use_mixture_moments(problem, outputs, findings.fields["states"])
        return findings

    return replace(
        plain, cost=lambda job: with_filters(job, plain.cost(job)), combine=combine, **traits
    )


def _use_mixture_moments(problem: Problem[Any], outputs: list[Arrays], states: Any) -> None:
    """In place of the moments of the draws, which still give the quantiles."""
    sizes = [output["paths"].shape[-1] for output in outputs]
    means, variances = np.stack([output["moments"] for output in outputs], axis=1)
    mean = np.average(means, 0, sizes)
    variance = np.average(variances + (means - mean) ** 2, 0, sizes)
    for name in linear_states(problem.model):
        place = slice(problem.series.first_step, None), problem.model.states.index(name)
        states[name].update(mean=mean[place].tolist(), sd=np.sqrt(variance[place]).tolist())


METHODS = [
    _marginal(
        particle_filter.METHOD,
        options=RbParticleFilter,
        obstacle=cannot_marginalise,
        weighs=plain_observations,
    ),
    _marginal(trajectory_method(RbFfbsi), obstacle=cannot_weigh_backward, weighs=plain_links),
]
