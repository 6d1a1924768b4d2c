"""The smoother of Tanizaki (2001)."""

from typing import Literal

from backsim_core.algorithms.smoothing.marginal_smoothers import TanizakiRecursion
from backsim_core.methods.method import example
from backsim_core.methods.smoothing.marginal_method import QuadraticSmoother


class Tanizaki(QuadraticSmoother):
    """Each row's smoothed state, by resampling pairs of a filtered and a later smoothed draw."""

    model_config = example(name="tanizaki", particles=2000)
    name: Literal["tanizaki"] = "tanizaki"
    recursion = TanizakiRecursion
