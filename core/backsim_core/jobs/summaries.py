"""Draws and moments as they appear in a result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from backsim_core.errors import JobError
from backsim_core.jobs.protocol import Arrays
from backsim_core.jobs.result import PosteriorSummary
from backsim_core.jobs.series import Series
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.moments import QUANTILES


def summarise(
    names: Sequence[str], statistics: Floats, series: Series, errors: Floats | None = None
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


def statistics_of(draws: Floats) -> Floats:
    """The mean, variance and quantiles over the last axis."""
    count = draws.shape[-1]
    quantiles = np.sort(draws)[..., [math.ceil(share * count) - 1 for share in QUANTILES]]
    with np.errstate(all="ignore"):
        moments = [draws.mean(axis=-1), draws.var(axis=-1, ddof=min(1, count - 1))]
    return np.concatenate([np.stack(moments, axis=-1), quantiles], axis=-1)


def normal_statistics(means: Floats, variances: Floats) -> Floats:
    """Like `statistics_of`, for normal distributions."""
    means, variances = means[..., None], variances[..., None]
    with np.errstate(all="ignore"):
        quantiles = means + np.sqrt(variances) * ndtri(QUANTILES)
    return np.concatenate([means, variances, quantiles], axis=-1)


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


def log_mean_likelihood(estimates: Floats) -> dict[str, float]:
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
