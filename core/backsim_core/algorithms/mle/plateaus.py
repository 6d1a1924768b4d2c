"""Tell a peak from a maximum at the end of a parameter's range, and from no maximum at all."""

from enum import IntEnum

import numpy as np

from backsim_core.algorithms.mle.probes import Measurement, Probe
from backsim_core.algorithms.mle.surface import Surface
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Basis, Point

_FALL, _STRIDES, _MOST_STRIDES = 2.0, 5, 40
_HOPS, _REFIT_WORK = 3, 5e7


class BoundaryStatus(IntEnum):
    """Of one axis, with the others held still."""

    PEAKED = 0
    AT_LOW_END = 1
    AT_HIGH_END = 2
    FLAT = 3


TO_A_LIMIT = (BoundaryStatus.AT_LOW_END, BoundaryStatus.AT_HIGH_END)


def scan(
    surface: Surface, point: Point, axis: int, width: float, before: BoundaryStatus
) -> tuple[BoundaryStatus, Floats]:
    """Walk both ways along an axis until the likelihood falls, and see whether it ever does.

    Returns the best place found. Beside a limit the unconstrained scale is a plateau, on which
    slopes cannot tell a maximum at the limit from one far inside.
    """
    scale, error = surface.scale, surface.attainable(min(0.1, surface.noise))
    tolerance = (1e-4 + 3 * error) * (1 + bool(before))
    stride = np.eye(len(point))[axis] * (2.0 if scale.ends[axis] else 3.5 * width)
    log_likelihoods, fell = (
        {0: surface.mean_log_likelihood(point, max(error, surface.noise / 2))},
        set[int](),
    )
    reached = {-1: 0, 1: 0}
    for count in range(1, _MOST_STRIDES + 1):
        for side in {-1, 1} - fell:
            trial = np.clip(point + side * count * stride, -scale.farthest, scale.farthest)
            floor = max(log_likelihoods.values()) - _FALL - 3 * surface.noise * (count == 1)
            log_likelihoods[side * count] = surface.mean_log_likelihood(trial, error, floor)
            if log_likelihoods[side * count] > -np.inf or not surface.has_run_out_of_digits:
                reached[side] = count
            else:  # as at the end of the scale, the walk goes on in one place
                log_likelihoods[side * count] = log_likelihoods[side * reached[side]]
            if log_likelihoods[side * count] < max(log_likelihoods.values()) - _FALL - tolerance:
                fell.add(side)
        if len(fell) == 2 or (fell and count >= _STRIDES):
            break
    if len(fell) < 2 or max(log_likelihoods.values()) > log_likelihoods[0]:
        log_likelihoods[0] = surface.mean_log_likelihood(point, error)
    best = max(log_likelihoods, key=log_likelihoods.__getitem__)
    status, place = (
        BoundaryStatus.PEAKED,
        best if log_likelihoods[best] > log_likelihoods[0] + tolerance else 0,
    )
    if not fell and log_likelihoods[best] - min(log_likelihoods.values()) < 4 * tolerance:
        return BoundaryStatus.FLAT, point
    for side in sorted({-1, 1} - fell):
        last = log_likelihoods[side * count], log_likelihoods[side * (count - 1)]
        if np.mean(last) > log_likelihoods[best] - tolerance and np.ptp(last) < 2 * tolerance:
            status = BoundaryStatus.AT_LOW_END if side < 0 else BoundaryStatus.AT_HIGH_END
            strides = min(reached[side], count if place else _STRIDES)
            place = 0 if status == before else side * strides
    return status, np.clip(point + place * stride, -scale.farthest, scale.farthest)


def way_inward(
    surface: Surface, point: Point, stride: Point, cov_sqrt: Basis, probe: Probe
) -> Floats | None:
    """A point well inside that is as likely, if other parameters can make up for leaving a limit.

    `cov_sqrt` is a square root of their covariance. Two variances that only add are such a case.
    """
    error = surface.attainable(min(0.1, surface.noise))
    top, inside = surface.mean_log_likelihood(point, error), point
    for _ in range(8 * _MOST_STRIDES):
        inside = inside + stride
        if surface.log_likelihood(inside) < top - 2 * _FALL - 3 * surface.noise:
            break
    else:
        return None
    return _profile_maximum(surface, inside, cov_sqrt, probe, top - 1e-3 - 3 * error)


def ridge_ends(
    surface: Surface, point: Point, hop: Point, drop: float, cov_sqrt: Basis, probe: Probe
) -> Floats:
    """Follow the crest of the likelihood both ways, for as long as it stays level.

    By the curvature, one `hop` should lower it by `drop`. Returns a column for the way to each
    end, or no column unless it is level in both directions.
    """
    error = surface.attainable(min(0.1, surface.noise))
    floor, ends = surface.mean_log_likelihood(point, error) - 0.1 * drop - 2.5 * error, []
    for side in (1, -1):
        reached, step = point, side * hop
        for _ in range(_HOPS):
            ahead = surface.scale.moved(reached, step)
            if (found := _profile_maximum(surface, ahead, cov_sqrt, probe, floor)) is None:
                break
            reached, step = found, found - reached
        if reached is point:
            return np.zeros((len(point), 0))
        ends.append(reached - point)
    return np.transpose(ends)


def _profile_maximum(
    surface: Surface, point: Point, cov_sqrt: Basis, probe: Probe, floor: float
) -> Floats | None:
    """The peak over the directions of `cov_sqrt`, a root of their covariance, if above `floor`."""
    for _ in range(bool(cov_sqrt.size) * (30 if surface.noise < 0.01 else 8)):
        gradient = Measurement(surface, probe.gradient, point, cov_sqrt, probe.reach)
        if gradient.is_blocked:
            return None
        gradient.sharpen(0.15, _REFIT_WORK)
        step = cov_sqrt @ gradient.mean / max(1.0, float(np.linalg.norm(gradient.mean)) / 4)
        # The curvature here may be far from that at the peak.
        trials = (surface.scale.moved(point, step / 2**halvings) for halvings in range(4))
        point = max(trials, key=surface.log_likelihood)
        if (np.abs(gradient.mean) < 0.003 + np.minimum(surface.noise, 0.3) + gradient.errors).all():
            break
    error = surface.attainable(min(0.1, surface.noise))
    return point if surface.mean_log_likelihood(point, error, floor) > floor else None
