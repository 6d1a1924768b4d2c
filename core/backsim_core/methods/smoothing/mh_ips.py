"""The Metropolis-Hastings improved particle smoother."""

import math
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.forward_pass import ForwardPass
from backsim_core.algorithms.smoothing.backward_sampler import BackwardSampler
from backsim_core.algorithms.smoothing.mh_smoothers import IpsSampler
from backsim_core.methods.method import Count, example
from backsim_core.methods.smoothing.findings import NeedsTransitionDensity, collapsed_paths
from backsim_core.methods.smoothing.trajectories import TrajectorySmoother
from backsim_core.model.model import Model
from backsim_core.protocol.checkpoints import Arrays
from backsim_core.protocol.result import JobWarning

_SETTLED = 0.975
"""Half-way variance as a share of its mean with the final one: a growth of 5%."""


class MhIps(TrajectorySmoother, NeedsTransitionDensity):
    """The filter's ancestral paths, spread out by sweeps of single-state moves.

    The improved particle smoother (Lindsten and Schön, 2013, Algorithm 9).
    """

    model_config = example(name="mh_ips", particles=5000, steps=50)
    name: Literal["mh_ips"] = "mh_ips"
    steps: Count = Field(50, description="Sweeps over the rows.")
    collapse_remedy: ClassVar[str] = "Use more steps, {}, or ffbsi."
    keeps_slots: ClassVar[bool] = True

    def sampler(self, forward: ForwardPass, trajectories: int) -> BackwardSampler:
        return IpsSampler(forward, trajectories, self.steps)

    def work_per_draw(self, model: Model) -> float:
        return 1 + 2 * self.steps

    def own_warnings(self, problem: Problem, outputs: list[Arrays]) -> list[JobWarning]:
        """One small move makes a state distinct, so ask how far the paths are from their start."""
        moments = np.mean([output["moments"] for output in outputs], axis=0)
        halfway, start, between, end = moments[:, problem.series.first_step :]
        with np.errstate(all="ignore"):
            remembered = np.nan_to_num(between / start * between / end).clip(0, 1).max(axis=1)
            shares = np.where(end > 0, 2 * halfway / (halfway + end), 1.0).mean(axis=0)
        # The share of the variance that the start explains is worth only as many draws as it.
        ancestors = self.diversity_of(problem, [output["lineage"] for output in outputs])[1]
        ess = 1 / (remembered / ancestors + (1 - remembered) / self.trajectories)
        remedy = self.collapse_remedy.format(self.better_filter(problem.model))
        bunched = collapsed_paths(problem, ess, self.trajectories, remedy)
        # Paths with a single ancestor show no such share, but their variance goes on growing.
        if bunched or shares.min() >= _SETTLED - 1.5 / math.sqrt(self.trajectories):
            return bunched
        message = (
            f"The paths of '{problem.model.states[int(shares.argmin())]}' were still spreading out "
            f"from their few ancestors in the last half of the {self.steps} sweep(s), so their "
            f"spread is too small. {remedy}"
        )
        return [JobWarning(code="collapsed_paths", message=message)]
