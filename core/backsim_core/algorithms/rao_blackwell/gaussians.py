"""Kalman algebra on expressions, so that a kernel can do it for many particles at once.

A normal quantity is an `Affine` in independent standard normals, the `shock` leaves. Conditioning
is Gram-Schmidt on those loadings, which like the square-root filter subtracts no covariances.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from backsim_core.ir.expressions import ONE, ZERO, Expr, leaf, log, sqrt, total, where
from backsim_core.model.distributions.entry import LOG_ROOT_TWO_PI, RESOLUTION
from backsim_core.model.equations import Affine

_LEAST_VARIANCE = 1e-280


def shock(*name: object) -> Expr:
    return leaf("shock", name)


def mean_of(quantity: Affine) -> Expr:
    return quantity.get(ONE, ZERO)


def covariance(left: Affine, right: Affine) -> Expr:
    return total(left[key] * right[key] for key in left if key.op == "shock" and key in right)


def plus(quantity: Affine, factor: Expr, other: Affine) -> Affine:
    if factor is ZERO:
        return quantity
    return quantity | {key: quantity.get(key, ZERO) + factor * other[key] for key in other}


class Innovation(NamedTuple):
    gap: Affine
    """A quantity given the earlier observations, less the value that it was seen to have."""
    precision: Expr
    """Zero where it is missing or has no spread."""
    is_defined: Expr
    log_density: Expr


@dataclass
class Evidence:
    """What has been seen in one step."""

    innovations: list[Innovation] = field(default_factory=list)

    def given(self, quantity: Affine) -> Affine:
        for gap, precision, _, _ in self.innovations:
            quantity = plus(quantity, -covariance(quantity, gap) * precision, gap)
        return quantity

    def see(self, quantity: Affine, value: Expr, own_noise: Expr, present: Expr = ONE) -> None:
        gap = self.given(quantity | {ONE: mean_of(quantity) - value})
        gap = {key: where(present, entry, 0) for key, entry in gap.items()}
        variance = covariance(gap, gap)
        rounding = where(own_noise.equals(0), RESOLUTION**2 * covariance(quantity, quantity), 0)
        has_spread = present & (variance > rounding + _LEAST_VARIANCE)
        precision = where(has_spread, 1 / variance, 0)
        terms = -LOG_ROOT_TWO_PI - 0.5 * (log(variance) + gap[ONE] * gap[ONE] * precision)
        log_density = where(present, where(has_spread, terms, math.nan), 0)
        self.innovations.append(Innovation(gap, precision, has_spread | ~present, log_density))


def triangular_root(quantities: Sequence[Affine], floors: Sequence[Expr] = ()) -> list[list[Expr]]:
    """The Cholesky factor of their covariance, by rows. A variance under its floor counts as 0."""
    units: list[Affine] = []
    root = []
    for index, quantity in enumerate(quantities):
        left, row = {key: entry for key, entry in quantity.items() if key is not ONE}, []
        for unit in units:
            row.append(covariance(left, unit))
            left = plus(left, -row[-1], unit)
        variance = covariance(left, left)
        has_spread = variance > (floors[index] if floors else ZERO) + _LEAST_VARIANCE
        scale = where(has_spread, 1 / sqrt(variance), 0)
        root.append([*row, variance * scale])
        units.append({key: entry * scale for key, entry in left.items()})
    return root
