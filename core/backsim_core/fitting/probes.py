"""Measure the slope and curvature of the log-likelihood, in units of a basis.

With a basis of about one standard error a column, the curvature is near the identity. It comes
from differences of the score over that distance, and not from Louis' identity, which subtracts
two large, noisy terms where the data say little about the states.
"""

import math
from collections.abc import Callable

import numpy as np

from backsim_core.errors import JobError
from backsim_core.fitting.newton import by_differences
from backsim_core.fitting.surface import ParticleSurface, Smoother, Surface, most_paths
from backsim_core.numerics.arrays import Floats

Reading = tuple[Floats, float]
"""One noisy measurement, and its log weight."""
Read = Callable[[Floats, Floats], Reading]
"""Takes a point and a basis."""


class HeightProbe:
    """Differences of the log-likelihood itself, which every model has."""

    def __init__(self, surface: Surface) -> None:
        self._height = surface.height
        self.reach = 0.01 if surface.is_exact else 1.4
        """How far along each column it looks."""

    def slope(self, point: Floats, basis: Floats) -> Reading:
        def rise(offset: Floats) -> float:
            return self._height(point + offset) - self._height(point - offset)

        # Two distances cancel the cubic term, so that a skewed likelihood biases nothing.
        return np.array([(8 * rise(column / 2) - rise(column)) / 6 for column in basis.T]), 0.0

    def curvature(self, point: Floats, basis: Floats) -> Reading:
        return by_differences(self._height, point, basis).curvature, 0.0


class ScoreProbe:
    """Fisher's identity over backward trajectories."""

    reach = 0.7

    def __init__(self, surface: ParticleSurface) -> None:
        self._surface, self._smoother = surface, Smoother(surface, surface.particles)
        self._paths = min(max(256, surface.particles // 3), most_paths(surface.problem))

    def slope(self, point: Floats, basis: Floats) -> Reading:
        """Weighing each pass by its likelihood removes the bias of a finite filter."""
        score = self._score(point) @ basis
        return score, self._smoother.forward.log_likelihood if self._surface.noise < 1 else 0.0

    def curvature(self, point: Floats, basis: Floats) -> Reading:
        falls = [self._score(point - column) - self._score(point + column) for column in basis.T]
        found = np.array(falls) @ basis / 2
        return (found + found.T) / 2, 0.0

    def _score(self, point: Floats) -> Floats:
        try:
            return self._surface.complete.slope(point, self._smoother.draw(point, self._paths))
        except JobError as error:
            self._surface.failure = error
            return np.full(len(point), np.nan)


class Measurement:
    """The mean of repeated readings. The reach shrinks until it meets no undefined point."""

    def __init__(
        self,
        surface: Surface,
        read: Read,
        point: Floats,
        basis: Floats,
        reach: float,
    ) -> None:
        self._surface, self._read, self._point, self._basis = surface, read, point, basis
        self._readings: list[Reading] = []
        self._work, self._tries = 0.0, 0
        for halvings in range(6):
            self.reach = reach / 2**halvings
            self._take()
            if self._readings:
                break
        self.is_blocked = not self._readings

    def sharpen(self, error: float, most_work: float) -> bool:
        """Whether the error came down this far within the work allowed."""
        if self._surface.is_exact:
            return True
        least = max(3, math.ceil(8 / len(self.mean)))
        while len(self._readings) < least and self._tries < 10 * least:
            self._take()
        while (excess := self._excess(error)) > 1:
            if self._work > most_work or self._work * excess**2 > 20 * most_work:
                return False
            for _ in range(math.ceil(self._tries / 8)):
                self._take()
        return True

    @property
    def mean(self) -> Floats:
        values, weights = self._weighed()
        return np.tensordot(weights, values, 1)

    @property
    def errors(self) -> Floats:
        """By column. Those of a matrix are pooled along each row."""
        values, weights = self._weighed()
        if len(values) == 1:
            return np.full(len(values[0]), 0.0 if self._surface.is_exact else np.inf)
        squares = np.tensordot(weights**2, (values - self.mean) ** 2, 1)
        squares /= max(1 - float(weights @ weights), 1e-9)
        return np.sqrt(squares.reshape(len(squares), -1).mean(axis=1))

    def _excess(self, error: float) -> float:
        # Far from the peak, or over a basis that is too long, a like share of error is harmless.
        mean = self.mean
        sizes = np.abs(mean.diagonal() if mean.ndim == 2 else mean)
        shares = self.errors / np.maximum(1.0, sizes) / error
        # Pooled, lest the luck of a few readings in one column decide when to stop.
        return float(max(np.sqrt(np.mean(shares**2)), shares.max() / 1.5))

    def _weighed(self) -> tuple[Floats, Floats]:
        values, logs = (np.array(part) for part in zip(*self._readings, strict=True))
        weights = np.exp(logs - logs.max())
        return values, weights / weights.sum()

    def _take(self) -> None:
        before = self._surface.work
        with np.errstate(all="ignore"):
            value, log_weight = self._read(self._point, self._basis * self.reach)
        if (np.abs(value) < 1e100).all():
            self._readings.append((value / self.reach**value.ndim, log_weight))
        self._work, self._tries = self._work + self._surface.work - before, self._tries + 1
