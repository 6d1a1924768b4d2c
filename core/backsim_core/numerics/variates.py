"""Random variates that take a varying number of tries, eight at a time.

Kernels call these with the stream and a buffer of arguments, one vector each, and find the
draws in the first vector. A lane with an argument out of range gives NaN, and never loops.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from backsim_core.numerics import lanes
from backsim_core.numerics.compiled import c_callable, inner
from backsim_core.numerics.lanes import Lanes, any_lane, where
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import normal_pair, uniform

# A step of the search is a few instructions for all lanes, so it pays up to large means.
_INVERSION_BELOW = 60.0
# Past here such a count has less probability than a uniform can resolve.
_INVERSION_STEPS = 160
# Above this mean a Poisson's skewness is smaller than the rounding error in its log density.
_POISSON_IS_NORMAL = 1e10
_RECIPROCALS = 1.0 / np.arange(_INVERSION_STEPS + 4).clip(1)


def gamma(stream: Any, buffer: Any) -> None:
    """Unit scale and a shape of at least 1 (Marsaglia and Tsang, 2000)."""
    shape = lanes.load(buffer, 0)
    centre = shape - 1 / 3
    step = 1.0 / lanes.sqrt(9.0 * centre)
    draws = lanes.broadcast(math.nan)
    pending = (shape >= 1.0) & (shape < math.inf)
    while any_lane(pending):
        z = normal_pair(stream)[0]
        root = 1.0 + step * z
        cube = root * root * root
        log_ratio = 0.5 * z * z + centre * (1.0 - cube + lanes.log(cube))
        accepted = pending & (lanes.log(uniform(stream)) < log_ratio)
        draws = where(accepted, centre * cube, draws)
        pending = pending & ~accepted
    lanes.store(buffer, 0, draws)


@inner
def _by_inversion(stream: Any, wanted: Lanes, log_zero: Lanes, slope: Lanes, drop: Lanes) -> Lanes:
    """Search upward through probabilities with p(k) / p(k - 1) = slope / k - drop."""
    mass = lanes.exp_of_nonpositive(log_zero)
    left = where(wanted, uniform(stream) - mass, -1.0)
    draws = lanes.broadcast(0.0)
    for count in range(1, _INVERSION_STEPS, 4):
        if not any_lane(left > 0.0):
            break
        for step in range(count, count + 4):
            mass = mass * (slope * _RECIPROCALS[step] - drop)
            draws += where(left > 0.0, 1.0, 0.0)
            left -= mass
    return draws


def poisson(stream: Any, buffer: Any) -> None:
    """Inversion for small means, else transformed rejection (Hörmann, 1993, PTRS)."""
    mean = lanes.load(buffer, 0)
    draws = where(mean >= math.inf, math.inf, math.nan)
    small = (mean >= 0.0) & (mean < _INVERSION_BELOW)
    if any_lane(small):
        draws = where(small, _by_inversion(stream, small, -mean, mean, lanes.broadcast(0.0)), draws)
    huge = (mean > _POISSON_IS_NORMAL) & (mean < math.inf)
    if any_lane(huge):
        rounded = lanes.floor(mean + lanes.sqrt(mean) * normal_pair(stream)[0] + 0.5)
        draws = where(huge, rounded, draws)
    pending = (mean >= _INVERSION_BELOW) & (mean <= _POISSON_IS_NORMAL)
    while any_lane(pending):
        b = 0.931 + 2.53 * lanes.sqrt(mean)
        a = 0.02483 * b - 0.059
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k = lanes.floor((2.0 * a / edge + b) * u + mean + 0.43)
        accepted = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2.0))
        if any_lane(pending & ~accepted):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            log_mass = k * lanes.log(mean) - mean - lanes.lgamma(abs(k) + 1.0)
            accepted = accepted | (lanes.log(height) <= log_mass)
        accepted = accepted & pending & (k >= 0.0)
        draws = where(accepted, k, draws)
        pending = pending & ~accepted
    lanes.store(buffer, 0, draws)


@inner
def _is_under_binomial(log_height: Lanes, k: Lanes, n: Lanes, p: Lanes, wanted: Lanes) -> Lanes:
    """Against the log of the probability of k over that of the mode.

    Kachitvichyanukul and Schmeiser's (1988) bounds about the normal curve mostly settle it.
    """
    mode, variance = lanes.floor((n + 1.0) * p), n * p * (1.0 - p)
    gap, precision = abs(k - mode), 1.0 / variance
    normal = -0.5 * gap * gap * precision
    margin = gap * precision * ((gap * (gap * (1 / 3) + 0.625) + 1 / 6) * precision + 0.5)
    is_bounded = gap < 0.5 * variance - 1.0
    # Further out the probability is less than where the bounds end, which is under this.
    is_far_above = log_height > -0.05 * variance
    is_settled = (is_bounded & (abs(log_height - normal) > margin)) | (~is_bounded & is_far_above)
    if not any_lane(wanted & ~is_settled):
        return is_bounded & (log_height < normal)
    log_mass = (k - mode) * lanes.log(p / (1.0 - p)) - lanes.log_rising(mode + 1.0, k - mode)
    return log_height <= log_mass - lanes.log_rising(n - mode + 1.0, mode - k)


def binomial(stream: Any, buffer: Any) -> None:
    """Inversion for small means, else transformed rejection (Hörmann, 1993, BTRS)."""
    n, chance = lanes.load(buffer, 0), lanes.load(buffer, WIDTH)
    p = where(chance > 0.5, 1.0 - chance, chance)
    odds, mean = p / (1.0 - p), n * p
    valid = (n >= 0.0) & (n < math.inf) & (p >= 0.0)
    draws = lanes.broadcast(math.nan)
    small = valid & (mean < _INVERSION_BELOW)
    if any_lane(small):
        found = _by_inversion(stream, small, n * lanes.log1p(-p), (n + 1.0) * odds, odds)
        draws = where(small, lanes.smaller(found, n), draws)
    pending = valid & ~small
    while any_lane(pending):
        sd = lanes.sqrt(mean * (1.0 - p))
        b = 1.15 + 2.53 * sd
        a = 0.0248 * b + 0.01 * p - 0.0873
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k = lanes.floor((2.0 * a / edge + b) * u + mean + 0.5)
        accepted = (edge >= 0.07) & (v <= 0.92 - 4.2 / b)
        if any_lane(pending & ~accepted):
            log_height = lanes.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b))
            wanted = pending & ~accepted & (k >= 0.0) & (k <= n)
            accepted = accepted | _is_under_binomial(log_height, k, n, p, wanted)
        accepted = accepted & pending & (k >= 0.0) & (k <= n)
        draws = where(accepted, k, draws)
        pending = pending & ~accepted
    lanes.store(buffer, 0, where(chance > 0.5, n - draws, draws))


def von_mises(stream: Any, buffer: Any) -> None:
    """Centred on zero. Best and Fisher's (1979) envelope in half angles, stable at any kappa."""
    kappa = lanes.load(buffer, 0)
    floor = 0.5 + 0.5 / (lanes.sqrt(1.0 + 4.0 * kappa * kappa) + 2.0 * kappa)
    scale = lanes.sqrt(floor / (floor + 2.0 * kappa))
    slopes = lanes.broadcast(math.nan)
    pending = (kappa >= 0.0) & (kappa < 1e300)
    while any_lane(pending):
        slope = scale * lanes.tan(math.pi * (uniform(stream) - 0.5))
        c = floor + 2.0 * kappa * slope * slope / (1.0 + slope * slope)
        accepted = pending & (lanes.log(uniform(stream) / c) <= 1.0 - c)
        slopes = where(accepted, slope, slopes)
        pending = pending & ~accepted
    lanes.store(buffer, 0, 2.0 * lanes.atan2(slopes, 1.0))


VARIATES = {routine.__name__: routine for routine in (gamma, poisson, binomial, von_mises)}


@cache
def routine(name: str) -> Any:
    signature = types.void(types.CPointer(types.uint64), types.CPointer(types.float64))
    return c_callable(VARIATES[name], signature)


def _normal(stream: Any, out: Any, count: int) -> None:
    for start in range(0, count, 2 * WIDTH):
        first, second = normal_pair(stream)
        lanes.store(out, start, first)
        lanes.store(out, start + WIDTH, second)


def _uniform(stream: Any, out: Any, count: int) -> None:
    for start in range(0, count, WIDTH):
        lanes.store(out, start, uniform(stream))


FILLERS = {"normal": _normal, "uniform": _uniform}
"""The variates with no arguments, which fill a whole line. A loop draws its noise by these."""


@cache
def filler(name: str) -> Any:
    pointers = types.CPointer(types.uint64), types.CPointer(types.float64)
    return c_callable(FILLERS[name], types.void(*pointers, types.int64))
