"""Forward filtering, backward simulation (Lindsten and Schön, 2013, Algorithms 4 to 7)."""

from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import Field

from backsim_core.errors import JobError
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.truncation import (
    TruncationOptions,
    resolve_truncation,
    truncation_warnings,
    with_densities,
)
from backsim_core.jobs.method import Count, Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.jobs.result import JobWarning
from backsim_core.language.model import Model
from backsim_core.language.structure import (
    link_bound,
    linking_and_observed_draws,
    no_transition_density,
    noiseless_states,
)
from backsim_core.smoothers.backward_pass import UNLIMITED, ExactWalker, MetropolisWalker
from backsim_core.smoothers.common import example
from backsim_core.smoothers.history import WEIGHT_WORK
from backsim_core.smoothers.rejection_loop import TRIAL_COST
from backsim_core.smoothers.replay import ReplayWalker
from backsim_core.smoothers.trajectories import TrajectoryOptions, trajectory_method
from backsim_core.smoothers.walk import Walker

_DEFAULT_MOVES = 10
_USUAL_TRUNCATION = 20


class Ffbsi(TrajectoryOptions, TruncationOptions):
    """Smoothed states and whole trajectories, by backward simulation through a particle filter."""

    model_config = example(name="ffbsi", particles=5000, trajectories=1000)
    name: Literal["ffbsi"] = "ffbsi"
    backward: Literal["adaptive", "exhaustive", "rejection", "early_stopping", "mh"] = Field(
        "adaptive",
        description="How each parent is drawn. All but mh are exact, and differ only in time. "
        "adaptive uses rejection sampling for as long as it pays, then exact weights.",
    )
    trials: Count | None = Field(
        None,
        description="For early_stopping: rejection trials before a draw uses exact weights. "
        "By default, as many as cost the same as those weights.",
    )
    steps: Count | None = Field(
        None, description=f"For mh: moves for each draw, {_DEFAULT_MOVES} by default."
    )

    def settled(self, model: Model) -> Self:
        if noiseless_states(model) and self.backward not in ("adaptive", "exhaustive"):
            raise JobError(
                "method_not_applicable",
                f"ffbsi cannot run with backward '{self.backward}': "
                f"{no_transition_density(model)}. Use the backward 'exhaustive'.",
            )
        if self.backward == "rejection" and link_bound(model) is None:
            raise JobError(
                "method_not_applicable",
                "ffbsi cannot run with backward 'rejection': no bound is known on this model's "
                "transition density. Use the backward 'adaptive', 'exhaustive' or 'mh'.",
            )
        own = {}
        for option, backward, default in (
            ("trials", "early_stopping", max(1, self.particles // TRIAL_COST)),
            ("steps", "mh", _DEFAULT_MOVES),
        ):
            if self.backward == backward:
                own[option] = getattr(self, option) or default
            elif getattr(self, option):
                message = f"ffbsi reads '{option}' only when 'backward' is '{backward}'."
                raise JobError("invalid_job", message)
        return self.model_copy(update=own)

    def walker(self, forward: ForwardPass, trajectories: int) -> Walker:
        if noiseless_states(forward.problem.model):
            return ReplayWalker(forward, trajectories, self.rows_weighed)
        if self.backward == "mh":
            return MetropolisWalker(forward, trajectories, self.steps or _DEFAULT_MOVES)
        most_trials = 0 if self.backward == "exhaustive" else self.trials or UNLIMITED
        return ExactWalker(forward, trajectories, most_trials, adapts=self.backward == "adaptive")

    def work_per_draw(self, model: Model) -> float:
        if self.backward == "mh":
            return 2 + (self.steps or _DEFAULT_MOVES)
        exhaustive = self.particles * WEIGHT_WORK
        if noiseless_states(model):
            return 10 + exhaustive * model.carried * (self.rows_weighed or _USUAL_TRUNCATION)
        if self.backward == "exhaustive" or link_bound(model) is None:
            return 10 + exhaustive
        # How often trials succeed is not known beforehand; this is about one in twenty.
        return 10 + min(exhaustive, 30) + (exhaustive / (1 + self.trials) if self.trials else 0)

    def needs_lineage(self) -> bool:
        return self.backward == "mh"

    def own_warnings(self, problem: Problem[Any], outputs: list[Arrays]) -> list[JobWarning]:
        return truncation_warnings(problem)


def _resolve(problem: Problem[Ffbsi]) -> Ffbsi:
    options = resolve_truncation(problem, problem.options)
    return _PLAIN.resolve(replace(problem, options=options, model=with_densities(problem)))


_PLAIN = trajectory_method(Ffbsi, needs_density=False)
METHOD = replace(_PLAIN, resolve=_resolve, reform=with_densities, weighs=linking_and_observed_draws)
