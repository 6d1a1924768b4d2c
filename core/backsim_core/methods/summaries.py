"""Draws and moments as they appear in a result."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from backsim_core.algorithms.statistics import statistics_of
from backsim_core.data.series import Series
from backsim_core.errors import JobError
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.moments import QUANTILES
from backsim_core.protocol.checkpoints import Arrays
from backsim_core.protocol.result import PosteriorSummary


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


def errors_of_means(means: Sequence[Floats] | Floats) -> Floats | None:
    """From the means of independent replicates, where there are several."""
    with np.errstate(all="ignore"):
        return np.std(means, axis=0, ddof=1) / math.sqrt(len(means)) if len(means) > 1 else None


def by_name(group: str, names: Sequence[str], arrays: Any) -> Arrays:
    return {f"{group}/{name}": array for name, array in zip(names, arrays, strict=True)}


def log_mean_likelihood(estimates: Annotated[Floats, "replicate"]) -> dict[str, float]:
    """Pool on the likelihood's own scale, where each estimate is unbiased."""
    ratios = np.exp(estimates - estimates.max())
    pooled = {"log_likelihood": float(estimates.max() + np.log(ratios.mean()))}
    if len(estimates) > 1:
        # The jackknife, unlike the delta method, grows without bound as one estimate dominates.
        before = np.logaddexp.accumulate(np.concatenate([[-np.inf], estimates[:-1]]))
        after = np.logaddexp.accumulate(np.concatenate([[-np.inf], estimates[:0:-1]]))[::-1]
        left_out = np.logaddexp(before, after)
        left_out = np.maximum(left_out - left_out.max(), -1e100)
        pooled["log_likelihood_se"] = float(left_out.std() * math.sqrt(len(estimates) - 1))
    return pooled
