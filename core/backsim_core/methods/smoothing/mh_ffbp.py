"""Metropolis-Hastings forward filtering, backward proposing."""

from typing import ClassVar, Literal

from pydantic import Field

from backsim_core.algorithms.smc.forward_pass import ForwardPass
from backsim_core.algorithms.smoothing.backward_sampler import BackwardSampler
from backsim_core.algorithms.smoothing.mh_smoothers import FfbpSampler
from backsim_core.methods.method import Count, example
from backsim_core.methods.smoothing.findings import NeedsTransitionDensity
from backsim_core.methods.smoothing.trajectories import TrajectorySmoother
from backsim_core.model.model import Model


class MhFfbp(TrajectorySmoother, NeedsTransitionDensity):
    """Backward trajectories whose states are drawn afresh, not reused from the filter.

    Forward filtering, backward proposing (Lindsten and Schön, 2013, Algorithm 8).
    """

    model_config = example(name="mh_ffbp", particles=5000, trajectories=1000, steps=20)
    name: Literal["mh_ffbp"] = "mh_ffbp"
    steps: Count = Field(20, description="Metropolis-Hastings moves for each state.")
    warm_up = ({"particles": 16, "steps": 1},)
    collapse_remedy: ClassVar[str] = "Use more steps, or {}."

    def sampler(self, forward: ForwardPass, trajectories: int) -> BackwardSampler:
        return FfbpSampler(forward, trajectories, self.steps)

    def work_per_draw(self, model: Model) -> float:
        return 2 + 2 * self.steps
