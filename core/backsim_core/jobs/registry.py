"""Every method, by name."""

from typing import Any

from backsim_core.exact import forward_backward, kalman, samplers
from backsim_core.filters import particle_filter, simulate
from backsim_core.filters.options import ForwardOptions
from backsim_core.fitting import methods as fitting
from backsim_core.jobs.method import Method
from backsim_core.jobs.precision import with_precision_target
from backsim_core.jobs.result import Task
from backsim_core.language.model import Model
from backsim_core.marginal import methods as marginal
from backsim_core.samplers import gibbs, pmmh
from backsim_core.smoothers import ffbsi, fixed_lag, lineage, quadratic

_ALL: list[Method[Any]] = [
    simulate.METHOD,
    particle_filter.METHOD,
    ffbsi.METHOD,
    *quadratic.METHODS,
    *lineage.METHODS,
    fixed_lag.METHOD,
    *gibbs.METHODS,
    *pmmh.METHODS,
    *fitting.METHODS,
    kalman.METHOD,
    forward_backward.METHOD,
    *marginal.METHODS,
    *samplers.METHODS,
]
_ALL = [
    with_precision_target(method) if issubclass(method.options, ForwardOptions) else method
    for method in _ALL
]
METHODS = {method.name: method for method in _ALL}
"""For each task, those that take any model come first."""


def methods_for(task: Task) -> list[Method[Any]]:
    return [method for method in _ALL if task in method.tasks]


def usable_methods(task: Task, model: Model) -> list[str]:
    if task != "simulate" and not model.observed:
        return []
    return [method.name for method in methods_for(task) if method.obstacle(model) is None]
