"""Newton steps on the observed information: they end every fit, and give its standard errors.

Each round measures the slope and curvature over a basis of principal axes, steps, and rescales
the basis toward one standard error a column. It has converged when both have settled.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from backsim_core.fitting.plateaus import TO_A_LIMIT, Standing, ridge_ends, scan, way_inward
from backsim_core.fitting.probes import HeightProbe, Measurement, Probe, Read, ScoreProbe
from backsim_core.fitting.regularity import no_backward_scores
from backsim_core.fitting.search import axis_widths
from backsim_core.fitting.surface import ParticleSurface, Surface
from backsim_core.numerics.arrays import Floats

Flags = NDArray[np.bool_]
_NEAR, _LONGEST_STEP = 0.4, 4.0
"""In standard errors."""
_FLAT = 0.12
_SLOPE_ERROR, _CURVATURE_ERROR, _ROUGH = 0.12, 0.13, 2.0
_WORK, _SPARE_WORK = 5e9, 1e8
"""For a final measurement: the most, which is some ten seconds, and what is never grudged."""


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
    """Whether the model is undefined just beside the point, or where the step led."""
    distance: Floats
    """From the point to the peak, in standard errors; infinite if unknown."""
    spread: Floats
    """A square root of the covariance of the coordinates, with no column if that is unknown."""
    ridges: Floats
    """Columns that lead from the point to others as likely."""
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
        effort = 1.0 if surface.is_exact else (0.05 / self._tolerance) ** 2
        self._work, self._spare = _WORK * max(1.0, effort), _SPARE_WORK * effort

    def run(self) -> None:
        surface, state = self._surface, self._state
        state.spread = state.ridges = state.wobble = np.zeros((len(state.point), 0))
        state.distance, state.is_blocked = np.array(math.inf), np.array(False)
        self._scan_axes()
        if not state.basis.size:
            state.is_settled, state.distance = np.array(True), np.array(0.0)
            return
        size = state.basis.shape[1]
        self._curvature_error = _CURVATURE_ERROR * math.sqrt(
            max(1, 10 * self._tolerance) / max(2, size)
        )
        heights = HeightProbe(surface, size, self._curvature_error, self._work / 2)
        self._probe: Probe = heights
        rough_work = self._work / 8
        if isinstance(surface, ParticleSurface) and state.by_scores and not state.standings.any():
            self._probe = ScoreProbe(surface, state.point, state.basis)
            # Scores are given up once they cost more than the likelihood's own differences would.
            rival = heights.work_for(_SLOPE_ERROR, _ROUGH * self._curvature_error)
            rough_work = min(rival, self._work / 2)
        self._is_capped = self._cap_basis()
        curvature = self._measure(self._probe.curvature)
        slope = curvature if curvature.is_blocked else self._measure(self._probe.slope)
        if slope.is_blocked:
            state.is_blocked, state.basis = np.array(True), state.basis / 4
            return
        is_sharp = curvature.sharpen(_ROUGH * self._curvature_error, rough_work)
        if not (slope.sharpen(_SLOPE_ERROR, rough_work) and is_sharp):
            state.by_scores = np.array(False)
            if self._probe is not heights:
                return
        bends, self._slope_error = curvature.mean, slope.errors.max()
        is_flat = self._is_flat(curvature)
        step = self._step(bends, slope.mean, is_flat)
        is_near = (np.abs(step) < np.maximum(_NEAR, 2 * slope.errors)).all()
        if self._fits(bends, is_flat) and (is_near or not self._may_move):
            self._settle(slope, curvature, is_flat)
            if state.is_settled and self._may_move and state.spread.size:
                self._try_leaving_limits(heights)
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
            self._begin_afresh(point)

    def _begin_afresh(self, point: Floats) -> None:
        state, is_free = self._state, self._state.standings == Standing.PEAKED
        state.widths[is_free] = axis_widths(self._surface, point, state.widths)[is_free]
        state.point, state.rounds, state.is_settled = point, np.array(0), np.array(False)
        state.basis = np.diag(state.widths)[:, is_free]

    def _try_leaving_limits(self, probe: HeightProbe) -> None:
        surface, state = self._surface, self._state
        for axis in np.flatnonzero(np.isin(state.standings, TO_A_LIMIT)):
            size = 0.4 if surface.scale.ends[axis] else state.widths[axis] / 2
            size *= 1 if state.standings[axis] == Standing.AT_LOW_END else -1
            stride = size * np.eye(len(state.point))[axis]
            if (
                inside := way_inward(surface, state.point, stride, state.spread, probe)
            ) is not None:
                state.standings[axis] = Standing.PEAKED
                state.spread = state.ridges = state.wobble = state.spread[:, :0]
                self._begin_afresh(inside)
                return

    def _cap_basis(self) -> Flags:
        """Shorten the columns that have grown without meeting any curvature, and say which."""
        surface, state = self._surface, self._state
        on_bounded = self._on_bounded()
        longest = 1e5 if surface.is_exact else 1e3
        excess = np.maximum(on_bounded * self._probe.reach / 2, self._inflations() / longest)
        state.basis = state.basis / np.maximum(excess, 1)
        return excess > 0.99

    def _on_bounded(self) -> Floats:
        """The most that each column moves a coordinate that is a logarithm or a logit."""
        return np.abs(self._state.basis[self._surface.scale.ends > 0]).max(axis=0, initial=0)

    def _inflations(self) -> Floats:
        """The length of each column, over what it would be if the parameters were uncorrelated."""
        return np.linalg.norm(self._state.basis / self._state.widths[:, None], axis=0)

    def _measure(self, read: Read, stretch: float = 1.0) -> Measurement:
        state, reach = self._state, self._probe.reach * stretch
        return Measurement(self._surface, read, state.point, state.basis, reach)

    def _is_flat(self, curvature: Measurement) -> Flags:
        """A curvature that is lost in noise is not known to be small."""
        errors = curvature.errors
        is_small = np.abs(curvature.mean.diagonal()) < _FLAT + np.minimum(2 * errors, _FLAT)
        return self._is_capped & is_small & (errors < 2 * _FLAT)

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
        # Noise alone would send the point wandering along a ridge.
        along[(np.abs(values) < 2 * _FLAT) & (np.abs(along) < 2 * self._slope_error)] = 0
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
        error = surface.attainable(min(surface.noise, 0.25)) if length > 1 else surface.noise
        floor = surface.mean_height(state.point, error) - 4 * error - 1e-9
        for halvings in range(12):
            trial = surface.scale.moved(state.point, offset / 2**halvings)
            height = surface.mean_height(trial, error, floor)
            state.is_blocked = np.array(state.is_blocked or height == -math.inf)
            if height > floor:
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
        slope.sharpen(self._tolerance, self._work, self._spare)
        step = self._step(curvature.mean, slope.mean, is_flat)
        if self._may_move:
            self._move(step)
            curvature = self._measure(self._probe.curvature)
            if curvature.is_blocked:
                return
        curvature.sharpen(self._curvature_error, self._work, self._spare)
        bends, is_flat = curvature.mean, self._is_flat(curvature)
        if not self._fits(bends, is_flat):
            self._rescale(bends, curvature.errors)
            return
        is_flat, state.ridges = self._ridges(bends, is_flat)
        step[is_flat] = 0
        live = np.ix_(~is_flat, ~is_flat)
        inverse, basis = np.linalg.inv(bends[live]), state.basis[:, ~is_flat]
        distance = math.sqrt(max(0.0, (step * (bends @ step)).max()))
        allowed = self._tolerance if surface.is_exact else max(1.25 * _NEAR, 3 * slope.errors.max())
        is_near = distance <= allowed
        state.is_settled = np.array(is_near or not self._may_move)
        state.distance = np.array(0.0 if is_near and self._may_move else distance)
        if (curvature.errors[~is_flat] * inverse.diagonal() < 0.4).all():
            state.spread = basis @ np.linalg.cholesky(inverse)
        state.wobble = basis @ inverse * slope.errors[~is_flat]
        if surface.is_exact and not state.is_settled:
            self._rescale(bends, curvature.errors)

    def _ridges(self, bends: Floats, is_flat: Flags) -> tuple[Flags, Floats]:
        """The columns along which the peak is a ridge, and the ways along it.

        A straight line leaves a curved ridge and so falls, which passes for a curvature.
        """
        surface, state, is_flat = self._surface, self._state, is_flat.copy()
        if surface.is_exact:
            # That fall goes as the fourth power, so it quadruples over twice the reach.
            wide = self._measure(self._probe.curvature, 2)
            if not wide.is_blocked:
                is_flat |= wide.mean.diagonal() > 2.5 * np.abs(bends.diagonal())
            return is_flat, state.basis[:, is_flat]
        ways = [state.basis[:, is_flat]]
        is_suspect = is_flat | (self._inflations() > 1.3) | (self._on_bounded() > 0.4)
        for column in np.flatnonzero(is_suspect):
            is_other = ~is_flat & (np.arange(len(bends)) != column)
            inverse = np.linalg.inv(bends[np.ix_(is_other, is_other)])
            spread = state.basis[:, is_other] @ np.linalg.cholesky(inverse)
            bend = max(bends[column, column], _FLAT)
            length = 2 / max(math.sqrt(bend), self._on_bounded()[column])
            hop, drop = length * state.basis[:, column], bend * length**2 / 2
            ways.append(ridge_ends(surface, state.point, hop, drop, spread, self._probe))
            is_flat[column] |= bool(ways[-1].size)
        return is_flat, np.hstack(ways)
