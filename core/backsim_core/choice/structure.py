"""The methods that suit a model's structure, best first, each with the reason why."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError

from backsim_core.errors import JobError
from backsim_core.jobs.method import Options, Problem
from backsim_core.jobs.registry import METHODS, methods_for
from backsim_core.jobs.request import describe
from backsim_core.jobs.result import Task
from backsim_core.language.linear import not_linear_gaussian
from backsim_core.language.model import Model
from backsim_core.language.structure import noiseless_states

_LINEAR = "The model is linear and Gaussian, so its likelihood is exact."
_FINITE = "The states take few values, so every path can be summed exactly."
_MARGINAL = "Some states are linear and Gaussian given the others, so they are integrated out."
_GENERAL = "The model has no exact solution"
_PREFERENCES = {
    "filter": {"kalman": _LINEAR, "forward_backward": _FINITE, "rb_particle_filter": _MARGINAL},
    "smooth": {"kalman": _LINEAR, "forward_backward": _FINITE, "rb_ffbsi": _MARGINAL},
    "sample": {"kalman_mh": _LINEAR},
    "fit": {"kalman_ml": _LINEAR},
}
_WITHOUT_DENSITY = {"smooth": "pimh", "sample": "pmmh", "fit": "if2"}


def _suitable(task: Task, model: Model, has_options: bool) -> Iterator[tuple[str, str]]:
    reasons = dict(_PREFERENCES.get(task, {}))
    if task in _WITHOUT_DENSITY and noiseless_states(model):
        reasons[_WITHOUT_DENSITY[task]] = (
            f"{_GENERAL}, and some of its states have no noise of their own."
        )
    if not_linear_gaussian(model) is None:
        # Options that rule out the exact method ask for particles, and none would be left to draw.
        reasons = {name: reason for name, reason in reasons.items() if reason != _MARGINAL}
    general = f"{_GENERAL}, and this is the general method for the task."
    if has_options:
        general = "It is the general method for this task that takes the options given."
    for method in methods_for(task):
        reasons.setdefault(
            method.name, "It is the one way to simulate." if task == "simulate" else general
        )
    for name, reason in reasons.items():
        if name in METHODS and METHODS[name].obstacle(model) is None:
            yield name, reason


def choose_by_structure(
    task: Task, model: Model, given: Mapping[str, Any], problem: Problem[Any] | None = None
) -> Options:
    """The first method that suits the model, and the `problem` if given, and has every option."""
    faults: list[Any] = []
    hindrance = None
    for name, reason in _suitable(task, model, bool(given)):
        if problem and (found_hindrance := METHODS[name].unsuited(problem)):
            hindrance = hindrance or found_hindrance
            continue
        if hindrance:
            reason = f"It needs no smooth density, and {hindrance}."
        try:
            return METHODS[name].options.model_validate({**given, "reason": reason})
        except ValidationError as error:
            found = [{**e, "loc": ("method", name, *e["loc"])} for e in error.errors()]
            is_telling = name == methods_for(task)[0].name or all(
                e["type"] != "extra_forbidden" for e in found
            )
            faults = found if is_telling or not faults else faults
    raise JobError("invalid_job", describe(faults))
