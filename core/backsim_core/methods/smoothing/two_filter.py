"""The two-filter smoother (Briers, Doucet and Maskell, 2010)."""

from typing import Literal

from backsim_core.algorithms.smoothing.marginal_smoothers import TwoFilterRecursion
from backsim_core.methods.method import example
from backsim_core.methods.smoothing.marginal_method import QuadraticSmoother


class TwoFilter(QuadraticSmoother):
    """Each row's smoothed state, from a forward filter and a backward information filter."""

    model_config = example(name="two_filter", particles=2000)
    name: Literal["two_filter"] = "two_filter"
    recursion = TwoFilterRecursion
    filters = 2
