"""One unknown's exact distribution, reduced to what a result is compared with."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ..laws import Floats
from .solution import Mixture

# In sds. The steps are fine enough to show a gap between two modes.
_TABULATED = np.linspace(-8, 8, 321)


@dataclass(frozen=True)
class Table:
    """At each point, the chance of less is at least `below`, and of no more at most `above`."""

    points: Floats
    below: Floats
    above: Floats

    def bounds(self, low: float, high: float) -> tuple[float, float]:
        """At most the chance of a value under `low`, and at least that of one up to `high`."""
        left = np.searchsorted(self.points, low, side="right") - 1
        right = np.searchsorted(self.points, high)
        return (
            self.below[left] if left >= 0 else 0.0,
            self.above[right] if right < len(self.points) else 1.0,
        )


@dataclass(frozen=True)
class Marginal:
    mean: float
    sd: float
    kurtosis: float
    is_discrete: bool
    is_normal: bool
    table: Table | None
    # How far the oracle's own mean and sd may be out.
    mean_doubt: float = 0.0
    sd_doubt: float = 0.0

    def checked_by(self, rougher: "Marginal") -> "Marginal":
        return replace(
            self, mean_doubt=abs(self.mean - rougher.mean), sd_doubt=abs(self.sd - rougher.sd)
        )


def marginal(mixture: Mixture, shares: Floats, tabulate: bool) -> Marginal:
    """`shares` weigh the members of the batch."""
    parts = np.broadcast_arrays(
        mixture.weights * shares[:, None], mixture.centres, mixture.variances
    )
    held = np.abs(parts[0]) > 0
    weights, centres, variances = (part[held].astype(float) for part in parts)
    if not len(weights):
        return Marginal(np.nan, np.nan, np.nan, mixture.is_discrete, False, None)
    # Sums about the heaviest component keep their digits when the values are far from zero.
    origin = centres[weights.argmax()]
    weights = weights / weights.sum()
    shift = weights @ (centres - origin)
    squares = (centres - origin - shift) ** 2
    variance = abs(weights @ (squares + variances))
    fourth = abs(weights @ (squares**2 + 6 * squares * variances + 3 * variances**2))
    mean, sd = float(origin + shift), float(np.sqrt(variance))
    kurtosis = float(np.nan_to_num(fourth / variance**2, nan=np.inf, posinf=np.inf))
    table = None
    if tabulate and variances.any():
        points = mean + sd * _TABULATED
        chances = ndtr((points[:, None] - centres) / np.sqrt(variances).clip(1e-300)) @ weights
        table = Table(points, chances, chances)
    elif tabulate:
        points, which = np.unique(centres[weights > 0], return_inverse=True)
        chances = np.bincount(which, weights[weights > 0]) / weights[weights > 0].sum()
        table = Table(points, np.cumsum(chances) - chances, np.cumsum(chances))
    is_normal = len(weights) == 1 and not mixture.is_discrete
    return Marginal(mean, sd, kurtosis, mixture.is_discrete, is_normal, table)
