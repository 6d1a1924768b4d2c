"""The peaks of the likelihood, by Newton's method from the best nodes of the posterior's grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from ..laws import Floats
from .posterior import Axis, Quadrature
from .solution import Oracle

_STARTS, _ITERATIONS = 3, 14
# Of differences and of the last step, in standard errors.
_STENCIL, _SETTLED = 0.01, 1e-4
# A wider peak, in logs or logits, is a plateau: it has no standard error to speak of.
_WIDEST = 5.0


@dataclass(frozen=True)
class Peak:
    height: float
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    # The distance to the rougher oracle's peak, in standard errors.
    doubt: float


def peaks(oracle: Oracle, grid: Quadrature) -> list[Peak]:
    heights = grid.log_likelihood
    is_top = (heights == maximum_filter(heights, 3, mode="nearest")) & np.isfinite(heights)
    starts = grid.points[is_top][np.argsort(-heights[is_top])[:_STARTS]]
    return [peak for start in starts if (peak := _climb(oracle, grid.axes, start))]


def _climb(oracle: Oracle, axes: Sequence[Axis], point: Floats) -> Peak | None:
    widths = np.array([axis.width for axis in axes])
    for _ in range(_ITERATIONS):
        if (found := _newton(oracle, axes, point, widths, 0)) is None:
            return None
        _, step, widths = found
        length = np.abs(step / widths).max()
        point = point + step / max(2 * length, 1)
        if length < _SETTLED:
            break
    else:
        return None
    if (found := _newton(oracle, axes, point, widths, 1)) is None:
        return None
    height, step, widths = found
    estimates, errors = {}, {}
    for axis, free, width in zip(axes, point + step, widths, strict=True):
        assert axis.scale
        estimates[axis.name] = float(axis.value(free))
        errors[axis.name] = float(axis.scale.slope(free) * width)
    return Peak(height, estimates, errors, float(np.abs(step / widths).max()) + _SETTLED)


def _newton(
    oracle: Oracle, axes: Sequence[Axis], point: Floats, widths: Floats, fineness: int
) -> tuple[float, Floats, Floats] | None:
    """The height, the step to the top and the standard errors; None unless it curves down."""
    size, steps = len(axes), _STENCIL * widths
    around = point[:, None] + steps[:, None] * (np.indices([3] * size).reshape(size, -1) - 1)
    batch = {axis.name: axis.value(line) for axis, line in zip(axes, around, strict=True)}
    heights = oracle.solve(batch, fineness).log_likelihood.reshape([3] * size)
    if not np.isfinite(heights).all():
        return None
    middle = (1,) * size
    slopes = [np.gradient(heights, h, axis=k, edge_order=2) for k, h in enumerate(steps)]
    information = -np.array(
        [[np.gradient(slope, h, axis=k)[middle] for k, h in enumerate(steps)] for slope in slopes]
    )
    if np.linalg.eigvalsh(information).min() < _WIDEST**-2:
        return None
    covariance = np.linalg.inv(information)
    step = covariance @ [slope[middle] for slope in slopes]
    return float(heights[middle]), step, np.sqrt(np.diag(covariance))
