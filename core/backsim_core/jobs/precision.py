"""`target_mcse` for filters and smoothers: run again with more particles until it is met."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from backsim_core.jobs.method import Findings, Method, Problem, Revision
from backsim_core.jobs.protocol import Arrays
from backsim_core.jobs.result import JobWarning

_REPLICATES = 32
_MOST_BYTES, _MOST_WORK = 2**31, 1e11
# Stopping as soon as a noisy estimate dips under the target would favour the low estimates.
_MARGIN = 1.5


def with_precision_target(method: Method[Any]) -> Method[Any]:
    def resolve(problem: Problem[Any]) -> Any:
        options = problem.options
        if options.target_mcse and (options.replicates or 1) < 2:
            replicates = min(_REPLICATES, getattr(options, "trajectories", None) or _REPLICATES)
            options = options.model_copy(update={"replicates": replicates})
        return method.resolve(replace(problem, options=options))

    def combine(problem: Problem[Any], outputs: list[Arrays]) -> Findings | Revision:
        findings, target = method.combine(problem, outputs), problem.options.target_mcse
        if (
            isinstance(findings, Revision)
            or not target
            or (error := _error(problem, findings)) <= target
        ):
            return findings
        factor = min(_MARGIN * (error / target) ** 2, 30.0)
        while factor >= _MARGIN:
            larger = _scaled(problem.options, factor)
            cost = method.cost(replace(problem, options=larger))
            if cost.memory_bytes <= _MOST_BYTES and cost.work <= _MOST_WORK:
                return Revision(larger)
            factor /= 2
        message = (
            f"The Monte Carlo error is {error:.3g}, over 'target_mcse', and more particles would "
            "pass what a target may spend. Try the proposal 'linearized', or set 'particles'."
        )
        findings.warnings.append(JobWarning(code="target_not_reached", message=message))
        return findings

    return replace(method, resolve=resolve, combine=combine)


def _error(problem: Problem[Any], findings: Findings) -> float:
    """The worst of the states' errors in sds, averaged over rows, and a filter's likelihood's."""
    errors = (
        [findings.fields.get("log_likelihood_se", math.inf)] if problem.task == "filter" else []
    )
    for summary in (findings.fields.get("states") or {}).values():
        mcse, sd = np.array(summary.get("mcse", math.inf)), np.array(summary["sd"])
        errors.append(
            math.sqrt(
                np.mean((mcse / np.maximum(sd, 1e-9 * np.abs(summary["mean"]) + 1e-300)) ** 2)
            )
        )
    return max(errors)


def _scaled(options: Any, factor: float) -> Any:
    counts = {name: getattr(options, name, None) for name in ("particles", "trajectories")}
    return options.model_copy(
        update={name: math.ceil(count * factor) for name, count in counts.items() if count}
    )
