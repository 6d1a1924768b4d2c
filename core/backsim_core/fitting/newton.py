"""Newton's method for the smooth functions that an M-step maximises."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backsim_core.fitting.scale import Scale
from backsim_core.numerics.arrays import Floats

_NEGLIGIBLE_GAIN = 1e-11
_MOST_HALVINGS = 30


class Expansion(NamedTuple):
    """Of a log density about a point, to second order."""

    height: float
    slope: Floats
    curvature: Floats
    """Minus the Hessian."""


def newton_step(curvature: Floats, slope: Floats) -> Floats:
    """Uphill even where the function is convex, and still along any axis that it ignores."""
    if not (np.isfinite(curvature).all() and np.isfinite(slope).all()):
        return np.zeros_like(slope)
    units = np.sqrt(np.abs(curvature.diagonal()))
    units[units == 0] = np.inf
    values, vectors = np.linalg.eigh(curvature / units / units[:, None])
    return vectors @ ((slope / units) @ vectors / np.maximum(np.abs(values), 1e-10)) / units


def maximised(
    scale: Scale, expand: Callable[[Floats], Expansion], point: Floats, most_steps: int = 50
) -> Floats:
    """Each step is halved until it gains, so the result is never worse than `point`."""
    here = expand(point)
    for _ in range(most_steps):
        step = newton_step(here.curvature, here.slope)
        if not step @ here.slope > _NEGLIGIBLE_GAIN:
            break
        step = scale.moved(point, step) - point
        for halvings in range(_MOST_HALVINGS):
            trial = point + step / 2**halvings
            there = expand(trial)
            if here.height <= there.height < np.inf:
                break
        else:
            break
        if there.height == here.height:
            return trial
        point, here = trial, there
    return point


def by_differences(height: Callable[[Floats], float], point: Floats, basis: Floats) -> Expansion:
    """By central differences over the columns of `basis`, and in their units."""
    centre, size = height(point), basis.shape[1]

    def ends(offset: Floats) -> Floats:
        return np.array([height(point + offset), height(point - offset)]) - centre

    with np.errstate(invalid="ignore"):
        along = np.array([ends(column) for column in basis.T]).reshape(size, 2)
        curvature = np.diag(-along.sum(axis=1))
        for i, j in zip(*np.triu_indices(size, 1), strict=True):
            # These points lie as far out as those on the axes.
            together, apart = (ends((basis[:, i] + s * basis[:, j]) / 2**0.5) for s in (1, -1))
            curvature[i, j] = curvature[j, i] = (apart.sum() - together.sum()) / 2
        return Expansion(centre, (along[:, 0] - along[:, 1]) / 2, curvature)
