"""Newton steps on the observed information: they end every fit, and give its standard errors.

Each round measures the slope and curvature over a basis of principal axes, steps, and rescales
the basis toward one standard error a column. It has converged when both have settled.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from backsim_core.fitting.probes import HeightProbe, Measurement, Read, ScoreProbe
from backsim_core.fitting.regularity import no_backward_scores
from backsim_core.fitting.search import Standing, axis_widths, scan
from backsim_core.fitting.surface import ParticleSurface, Surface
from backsim_core.numerics.arrays import Floats

Flags = NDArray[np.bool_]
_NEAR, _LONGEST_STEP = 0.4, 4.0
"""In standard errors."""
_FLAT = 0.12
_SLOPE_ERROR, _CURVATURE_ERROR, _ROUGH = 0.12, 0.13, 2.0
_WORK = 1.5e9
"""For one measurement: some seconds."""


@dataclass
class Refinement:
    """Arrays alone, so that it can be stored between rounds."""

    point: Floats
    widths: Floats
    standings: Floats
    basis: Floats
    by_scores: Floats
    rounds: Floats
    """Since the basis was last begun afresh."""
    # What the last round found:
    is_settled: Floats
    is_blocked: Floats
    """Whether the model is undefined too close to the point to measure anything."""
    distance: Floats
    """From the point to the peak, in standard errors; infinite if unknown."""
    spread: Floats
    """A square root of the covariance of the coordinates, with no column if that is unknown."""
    ridges: Floats
    """A column for each direction along which the likelihood is flat."""
    wobble: Floats
    """A square root of the Monte Carlo covariance of the point."""


def begin(surface: Surface, point: Floats) -> Refinement:
    size, widths = len(point), axis_widths(surface, point)
    by_scores = not surface.is_exact and no_backward_scores(surface.problem) is None
    flags = map(np.array, (by_scores, 0, False, False, math.inf))
    empty = np.zeros((3, size, 0))
    return Refinement(point, widths, np.zeros(size, int), np.diag(widths), *flags, *empty)


class Round:
    def __init__(self, surface: Surface, state: Refinement, may_move: bool) -> None:
        self._surface, self._state, self._may_move = surface, state, may_move
        self._tolerance: float = surface.problem.options.tolerance
        self._work = _WORK * (1 if surface.is_exact else max(1.0, (0.05 / self._tolerance) ** 2))

    def run(self) -> None:
        surface, state = self._surface, self._state
        state.spread = state.ridges = state.wobble = np.zeros((len(state.point), 0))
        state.distance, state.is_blocked = np.array(math.inf), np.array(False)
        self._scan_axes()
        if not state.basis.size:
            state.is_settled, state.distance = np.array(True), np.array(0.0)
            return
        self._probe: HeightProbe | ScoreProbe = HeightProbe(surface)
        if isinstance(surface, ParticleSurface) and state.by_scores and not state.standings.any():
            self._probe = ScoreProbe(surface)
        uses_scores = isinstance(self._probe, ScoreProbe)
        self._is_capped = self._cap_basis()
        curvature = self._measure(self._probe.curvature)
        slope = curvature if curvature.is_blocked else self._measure(self._probe.slope)
        if slope.is_blocked:
            state.is_blocked, state.basis = np.array(True), state.basis / 4
            return
        self._curvature_error = _CURVATURE_ERROR / math.sqrt(max(2, state.basis.shape[1]))
        is_sharp = curvature.sharpen(_ROUGH * self._curvature_error, self._work / 4)
        if uses_scores and not (is_sharp and slope.sharpen(_SLOPE_ERROR, self._work / 4)):
            state.by_scores = np.array(False)
            return
        slope.sharpen(_SLOPE_ERROR, self._work / 4)
        bends = curvature.mean
        is_flat = self._is_capped & (np.abs(bends.diagonal()) < _FLAT + 2 * curvature.errors)
        step = self._step(bends, slope.mean, is_flat)
        if self._fits(bends, is_flat) and (np.abs(step).max() < _NEAR or not self._may_move):
            self._settle(slope, curvature, is_flat)
        else:
            self._move(step)
            self._rescale(bends, curvature.errors)

    def _scan_axes(self) -> None:
        surface, state = self._surface, self._state
        point, before = state.point, state.standings.copy()
        for axis, width in enumerate(state.widths):
            state.standings[axis], found = scan(surface, point, axis, width, Standing(before[axis]))
            point = found if self._may_move else point
        if (point != state.point).any() or (before != state.standings).any():
            is_free = state.standings == Standing.PEAKED
            state.widths[is_free] = axis_widths(surface, point, state.widths)[is_free]
            state.point, state.rounds = point, np.array(0)
            state.basis = np.diag(state.widths)[:, is_free]

    def _cap_basis(self) -> Flags:
        """Shorten the columns that have grown without meeting any curvature, and say which."""
        surface, state = self._surface, self._state
        on_bounded = np.abs(state.basis[surface.scale.ends > 0]).max(axis=0, initial=0)
        longest = 1e5 if surface.is_exact else 1e3
        excess = np.maximum(on_bounded * self._probe.reach / 2, self._inflations() / longest)
        state.basis = state.basis / np.maximum(excess, 1)
        return excess > 0.99

    def _inflations(self) -> Floats:
        """The length of each column, over what it would be if the parameters were uncorrelated."""
        return np.linalg.norm(self._state.basis / self._state.widths[:, None], axis=0)

    def _measure(self, read: Read, stretch: float = 1.0) -> Measurement:
        state, reach = self._state, self._probe.reach * stretch
        return Measurement(self._surface, read, state.point, state.basis, reach)

    def _fits(self, bends: Floats, is_flat: Flags) -> bool:
        """Whether the likelihood is concave, and the basis is of about the right size."""
        live = np.ix_(~is_flat, ~is_flat)
        excused = np.diag(self._is_capped * np.maximum(0, 1 - bends.diagonal()))
        values = np.linalg.eigvalsh((bends + excused)[live])
        is_concave = (np.linalg.eigvalsh(bends[live]) > _FLAT / 2).all()
        return bool(is_concave and (values > 0.35).all() and (values < 2.8).all())

    def _step(self, bends: Floats, slope: Floats, is_flat: Flags) -> Floats:
        values, vectors = np.linalg.eigh(bends[np.ix_(~is_flat, ~is_flat)])
        along = slope[~is_flat] @ vectors
        # At a saddle the slope is zero, and either way out will do.
        along += np.where(values < -0.3, np.copysign(0.5, along) * -values, 0)
        step, least = np.zeros(len(slope)), 1e-3 if self._surface.is_exact else _FLAT
        step[~is_flat] = vectors @ (along / np.maximum(np.abs(values), least))
        return step

    def _move(self, step: Floats) -> None:
        surface, state, length = self._surface, self._state, float(np.linalg.norm(step))
        if not self._may_move:
            return
        shortening = _LONGEST_STEP * 2 ** int(state.rounds // 4) / max(length, 1e-300)
        offset = state.basis @ step * min(1.0, shortening)
        error = min(surface.noise, 0.25) if length > 1 else surface.noise
        floor = surface.mean_height(state.point, error) - 4 * error - 1e-9
        for halvings in range(12):
            trial = surface.scale.moved(state.point, offset / 2**halvings)
            if surface.mean_height(trial, error, floor) > floor:
                state.point = trial
                return

    def _rescale(self, bends: Floats, errors: Floats) -> None:
        state = self._state
        values, vectors = np.linalg.eigh(bends)
        least = np.clip(np.sqrt(np.minimum(errors, 1) ** 2 @ vectors**2), 1e-3, 1)
        # Along a curved ridge the curvature grows with the reach, and a full correction rings.
        power = np.where((state.rounds < 2) | (np.abs(values) < 2 * least), 1 / 2, 1 / 3)
        turned = state.basis @ vectors / np.clip(np.abs(values), least, 1e4) ** power
        axes, lengths, _ = np.linalg.svd(turned / state.widths[:, None], full_matrices=False)
        state.basis = axes * lengths * state.widths[:, None] * (state.standings == 0)[:, None]
        state.rounds = state.rounds + 1

    def _settle(self, slope: Measurement, curvature: Measurement, is_flat: Flags) -> None:
        """Take the last step on a precise slope, and measure the information where it lands."""
        surface, state = self._surface, self._state
        slope.sharpen(self._tolerance, self._work)
        step = self._step(curvature.mean, slope.mean, is_flat)
        if self._may_move:
            self._move(step)
            curvature = self._measure(self._probe.curvature)
            if curvature.is_blocked:
                return
        curvature.sharpen(self._curvature_error, self._work)
        bends, is_flat = curvature.mean, is_flat | self._is_curved_ridge(curvature)
        step[is_flat] = 0
        if not self._fits(bends, is_flat):
            self._rescale(bends, curvature.errors)
            return
        live = np.ix_(~is_flat, ~is_flat)
        inverse, basis = np.linalg.inv(bends[live]), state.basis[:, ~is_flat]
        distance = math.sqrt(max(0.0, (step * (bends @ step)).max()))
        is_near = distance <= (self._tolerance if surface.is_exact else 1.25 * _NEAR)
        state.is_settled = np.array(is_near or not self._may_move)
        state.distance = np.array(0.0 if is_near and self._may_move else distance)
        if (curvature.errors[~is_flat] * inverse.diagonal() < 0.4).all():
            state.spread = basis @ np.linalg.cholesky(inverse)
        state.ridges = state.basis[:, is_flat]
        state.wobble = basis @ inverse * slope.errors[~is_flat]
        if surface.is_exact and not state.is_settled:
            self._rescale(bends, curvature.errors)

    def _is_curved_ridge(self, curvature: Measurement) -> Flags:
        """A straight line leaves a curved ridge, and so falls, but as the fourth power."""
        is_suspect = self._inflations() > 2.5
        if not is_suspect.any():
            return is_suspect
        wide = self._measure(self._probe.curvature, 2 * curvature.reach / self._probe.reach)
        if wide.is_blocked or wide.reach <= curvature.reach:
            return is_suspect & False
        wide.sharpen(_ROUGH * self._curvature_error, self._work / 4)
        return is_suspect & (wide.mean.diagonal() > 2.6 * np.abs(curvature.mean.diagonal()))
