"""Draws and moments as they appear in a result."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from backsim_core.algorithms.reports import Reports
from backsim_core.algorithms.statistics import statistics_of
from backsim_core.data.series import Series
from backsim_core.errors import JobError
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.moments import QUANTILES
from backsim_core.protocol.checkpoints import Arrays
from backsim_core.protocol.result import JobWarning, PosteriorSummary


def summarise(
    names: Sequence[str],
    statistics: Annotated[Floats, "row name statistic"],
    series: Series,
    errors: Annotated[Floats, "row name"] | None = None,
) -> dict[str, Any]:
    """`statistics` is indexed by row, name, and then mean, variance and quantiles."""
    for row, which, _ in np.argwhere(~np.isfinite(statistics))[:1]:
        raise JobError(
            "overflow",
            f"'{names[which]}' grows past what a number can hold at "
            f"{series.place(row + series.first_step)}. Check the model for explosive dynamics "
            "or a division by zero.",
        )
    summaries = {
        name: {
            "mean": mean.tolist(),
            "sd": np.sqrt(variance).tolist(),
            "quantiles": dict(zip(map(str, QUANTILES), (q.tolist() for q in rest), strict=True)),
        }
        for name, (mean, variance, *rest) in zip(names, statistics.transpose(1, 2, 0), strict=True)
    }
    if errors is not None and np.isfinite(errors).all():
        for name, line in zip(names, errors.T, strict=True):
            summaries[name]["mcse"] = line.tolist()
    return summaries


def summarise_draws(name: str, draws: Floats) -> PosteriorSummary:
    mean, variance, *quantiles = statistics_of(draws.ravel())
    if not np.isfinite(variance):
        message = f"The draws of '{name}' are undefined, or too large for a number to hold."
        raise JobError("overflow", f"{message} Check its definition, or narrow the priors.")
    by_share = dict(zip(map(str, QUANTILES), quantiles, strict=True))
    return PosteriorSummary(mean=mean, sd=np.sqrt(variance), quantiles=by_share)


def by_name(group: str, names: Sequence[str], arrays: Any) -> Arrays:
    return {f"{group}/{name}": array for name, array in zip(names, arrays, strict=True)}


def report_warnings(reports: Reports) -> list[JobWarning]:
    found = []
    if reports.undefined:
        message = (
            "The model is undefined for some paths or parameter values, and these were given no "
            f"probability. {reports.undefined}"
        )
        found.append(JobWarning(code="undefined_density", message=message))
    if reports.unresolved:
        message = (
            f"The posterior reaches values at which {reports.unresolved} is too narrow to tell "
            "from rounding error, and the chains could not go on there, so part of it is left "
            "out. Use pmmh or kalman_mh, give its scale a prior that keeps away from zero, or "
            "subtract a large offset from the data."
        )
        found.append(JobWarning(code="below_rounding", message=message))
    return found
