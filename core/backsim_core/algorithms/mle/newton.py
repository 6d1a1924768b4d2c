"""Newton's method for the smooth functions that an M-step maximises."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from backsim_core.algorithms.mle.scale import Scale
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Basis, Point

_NEGLIGIBLE_GAIN = 1e-11
_MOST_HALVINGS = 30


class Expansion(NamedTuple):
    """Of a log density about a point, to second order."""

    log_density: float
    gradient: Floats
    neg_hessian: Floats
    """Minus the Hessian."""


def newton_step(neg_hessian: Annotated[Floats, "coordinate coordinate"], gradient: Point) -> Floats:
    """Uphill even where the function is convex, and still along any axis that it ignores."""
    if not (np.isfinite(neg_hessian).all() and np.isfinite(gradient).all()):
        return np.zeros_like(gradient)
    units = np.sqrt(np.abs(neg_hessian.diagonal()))
    units[units == 0] = np.inf
    values, vectors = np.linalg.eigh(neg_hessian / units / units[:, None])
    return vectors @ ((gradient / units) @ vectors / np.maximum(np.abs(values), 1e-10)) / units


def maximised(
    scale: Scale, expand: Callable[[Floats], Expansion], point: Point, most_steps: int = 50
) -> Floats:
    """Each step is halved until it gains, so the result is never worse than `point`."""
    here = expand(point)
    for _ in range(most_steps):
        step = newton_step(here.neg_hessian, here.gradient)
        if not step @ here.gradient > _NEGLIGIBLE_GAIN:
            break
        step = scale.moved(point, step) - point
        for halvings in range(_MOST_HALVINGS):
            trial = point + step / 2**halvings
            there = expand(trial)
            if here.log_density <= there.log_density < np.inf:
                break
        else:
            break
        if there.log_density == here.log_density:
            return trial
        point, here = trial, there
    return point


def by_differences(log_density: Callable[[Floats], float], point: Point, basis: Basis) -> Expansion:
    """By central differences over the columns of `basis`, and in their units."""
    centre, size = log_density(point), basis.shape[1]

    def ends(offset: Point) -> Floats:
        return np.array([log_density(point + offset), log_density(point - offset)]) - centre

    with np.errstate(invalid="ignore"):
        along = np.array([ends(column) for column in basis.T]).reshape(size, 2)
        neg_hessian = np.diag(-along.sum(axis=1))
        for i, j in zip(*np.triu_indices(size, 1), strict=True):
            # These points lie as far out as those on the axes.
            together, apart = (ends((basis[:, i] + s * basis[:, j]) / 2**0.5) for s in (1, -1))
            neg_hessian[i, j] = neg_hessian[j, i] = (apart.sum() - together.sum()) / 2
        return Expansion(centre, (along[:, 0] - along[:, 1]) / 2, neg_hessian)
