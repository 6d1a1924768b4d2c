"""Exact answers for one hidden state, by sums over an even grid. Nothing here uses Backsim."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

_NEGLIGIBLE = 1e-20


def normal(x: np.ndarray, mean: np.ndarray | float, variance: np.ndarray | float) -> np.ndarray:
    return np.exp((x - mean) ** 2 / (-2 * variance)) / np.sqrt(2 * np.pi * variance)


def moments(grid: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd along the last axis."""
    masses = masses / masses.sum(axis=-1, keepdims=True)
    mean = masses @ grid
    return mean, np.sqrt(masses @ grid**2 - mean**2)


@dataclass
class GridModel:
    """A state with normal noise. `likelihoods` is indexed by row and point; rows count from 0."""

    grid: np.ndarray
    first_variance: float
    drift: Callable[[np.ndarray, int], np.ndarray]
    variance: float
    likelihoods: np.ndarray

    def filter(self) -> tuple[float, np.ndarray]:
        """The log-likelihood, and the filtered masses by row and point."""
        masses, log_likelihood = np.zeros_like(self.likelihoods), 0.0
        for row, likelihood in enumerate(self.likelihoods):
            if row:
                sources, targets, links = self._links(row, masses[row - 1])
                masses[row, targets] = masses[row - 1, sources] @ links * likelihood[targets]
            else:
                masses[row] = normal(self.grid, 0, self.first_variance) * likelihood
            total = masses[row].sum()
            masses[row] /= total
            log_likelihood += np.log(total * (self.grid[1] - self.grid[0]))
        return log_likelihood, masses

    def smooth(self, filtered: np.ndarray) -> np.ndarray:
        masses = np.zeros_like(filtered)
        masses[-1] = filtered[-1]
        for row in range(len(masses) - 1, 0, -1):
            sources, targets, links = self._links(row, filtered[row - 1])
            before = filtered[row - 1, sources]
            predicted = np.maximum(before @ links, np.finfo(float).tiny)
            masses[row - 1, sources] = before * (links @ (masses[row, targets] / predicted))
        return masses

    def _links(self, row: int, before: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Transition densities, between only those points that the data leave possible."""
        sources = before > _NEGLIGIBLE
        targets = self.likelihoods[row] > _NEGLIGIBLE * self.likelihoods[row].max()
        means = self.drift(self.grid[sources, None], row)
        return sources, targets, normal(self.grid[targets], means, self.variance)


def growth(
    y: np.ndarray, process: float, noise: float, first_variance: float = 5, shift: int = 0
) -> GridModel:
    """The growth model of Lindsten and Schön. A `shift` of 1 forces it at the new time."""

    def drift(x: np.ndarray, row: int) -> np.ndarray:
        return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (row + shift))

    # The drift's slope reaches 25.5, so a step this fine moves the mean by one sd at most.
    grid = np.arange(-40, 40, np.sqrt(process) / 25)
    return GridModel(grid, first_variance, drift, process, normal(y[:, None], grid**2 / 20, noise))


def autoregression_log_likelihood(
    grid: np.ndarray, phi: float, variance: float, likelihoods: np.ndarray
) -> float:
    """For a stationary AR(1) state, whose one transition matrix serves every row."""
    step = grid[1] - grid[0]
    links = step * normal(grid, phi * grid[:, None], variance)
    predicted = step * normal(grid, 0, variance / (1 - phi**2))
    totals = np.empty(len(likelihoods))
    for row, likelihood in enumerate(likelihoods):
        totals[row] = predicted @ likelihood
        predicted = (predicted * likelihood) @ links / totals[row]
    return float(np.log(totals).sum())


class Peak(NamedTuple):
    point: np.ndarray
    height: float


def peak(log_likelihood: Callable[..., float], guess: list[float]) -> Peak:
    """The maximum over positive parameters, from a guess near it."""
    simplex = np.log(guess) - 0.02 * np.eye(len(guess) + 1, len(guess))
    found = minimize(
        lambda logs: -log_likelihood(*np.exp(logs)),
        simplex[-1],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-4},
    )
    return Peak(np.exp(found.x), -found.fun)
