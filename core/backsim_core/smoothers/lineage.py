"""Smoothers that start from the filter's own paths: as they are, or improved by MCMC."""

import math
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.jobs.method import Count, Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.jobs.result import JobWarning
from backsim_core.language.model import Model
from backsim_core.smoothers.common import collapsed_paths, example
from backsim_core.smoothers.redraw_pass import ProposingWalker, SweepingWalker
from backsim_core.smoothers.trajectories import TrajectoryOptions, count_origins, trajectory_method
from backsim_core.smoothers.walk import Walker

_SETTLED = 0.975
"""Half-way variance as a share of its mean with the final one: a growth of 5%."""


class Genealogy(TrajectoryOptions):
    """The filter's own ancestral paths. It takes any model, but early rows share few ancestors."""

    model_config = example(name="genealogy", particles=100_000)
    name: Literal["genealogy"] = "genealogy"
    collapse_remedy: ClassVar[str] = (
        "Use more particles or replicates, or fixed_lag, or ffbsi if the model allows it."
    )

    def walker(self, forward: ForwardPass, trajectories: int) -> Walker:
        return Walker(forward, trajectories)

    def work_per_draw(self, model: Model) -> float:
        return 1


class MhFfbp(TrajectoryOptions):
    """Backward trajectories whose states are drawn afresh, not reused from the filter.

    Forward filtering, backward proposing (Lindsten and Schön, 2013, Algorithm 8).
    """

    model_config = example(name="mh_ffbp", particles=5000, trajectories=1000, steps=20)
    name: Literal["mh_ffbp"] = "mh_ffbp"
    steps: Count = Field(20, description="Metropolis-Hastings moves for each state.")
    collapse_remedy: ClassVar[str] = "Use more steps or particles, or the proposal 'linearized'."

    def walker(self, forward: ForwardPass, trajectories: int) -> Walker:
        return ProposingWalker(forward, trajectories, self.steps)

    def work_per_draw(self, model: Model) -> float:
        return 2 + 2 * self.steps


class MhIps(TrajectoryOptions):
    """The filter's ancestral paths, spread out by sweeps of single-state moves.

    The improved particle smoother (Lindsten and Schön, 2013, Algorithm 9).
    """

    model_config = example(name="mh_ips", particles=5000, steps=50)
    name: Literal["mh_ips"] = "mh_ips"
    steps: Count = Field(50, description="Sweeps over the rows.")
    collapse_remedy: ClassVar[str] = (
        "Use more steps or particles, the proposal 'linearized', or ffbsi."
    )
    keeps_slots: ClassVar[bool] = True

    def walker(self, forward: ForwardPass, trajectories: int) -> Walker:
        return SweepingWalker(forward, trajectories, self.steps)

    def work_per_draw(self, model: Model) -> float:
        return 1 + 2 * self.steps

    def own_warnings(self, problem: Problem[Any], outputs: list[Arrays]) -> list[JobWarning]:
        """One small move makes a state distinct, so ask how far the paths are from their start."""
        moments = np.mean([output["moments"] for output in outputs], axis=0)
        halfway, start, between, end = moments[:, problem.series.first_step :]
        with np.errstate(all="ignore"):
            remembered = np.nan_to_num(between / start * between / end).clip(0, 1).max(axis=1)
            shares = np.where(end > 0, 2 * halfway / (halfway + end), 1.0).mean(axis=0)
        # The share of the variance that the start explains is worth only as many draws as it.
        ancestors = count_origins(problem, [output["lineage"] for output in outputs])[1]
        ess = 1 / (remembered / ancestors + (1 - remembered) / self.trajectories)
        bunched = collapsed_paths(problem, ess, self.trajectories, self.collapse_remedy)
        # Paths with a single ancestor show no such share, but their variance goes on growing.
        if bunched or shares.min() >= _SETTLED - 1.5 / math.sqrt(self.trajectories):
            return bunched
        message = (
            f"The paths of '{problem.model.states[int(shares.argmin())]}' were still spreading out "
            f"from their few ancestors in the last half of the {self.steps} sweep(s), so their "
            f"spread is too small. {self.collapse_remedy}"
        )
        return [JobWarning(code="collapsed_paths", message=message)]


METHODS = [
    trajectory_method(MhFfbp),
    trajectory_method(MhIps),
    trajectory_method(Genealogy, needs_density=False),
]
