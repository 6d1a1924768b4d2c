"""Weights along an array's last axis, and draws from them. A zero weight is never drawn."""

import numpy as np
from numpy.random import Generator

from backsim_core.algorithms.sequential.target import Array


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def multinomial(weights: Array, count: int, rng: Generator) -> Array:
    return _inverted(weights, 1 - rng.random(count))


def systematic(weights: Array, count: int, rng: Generator) -> Array:
    return _inverted(weights, (np.arange(count) + (1 - rng.random())) / count)


def one_from_each(weights: Array, rng: Generator) -> Array:
    cumulative = weights.cumsum(axis=1)
    return (cumulative < (1 - rng.random((len(weights), 1))) * cumulative[:, -1:]).sum(axis=1)


def _inverted(weights: Array, levels: Array) -> Array:
    """`levels` lie in (0, 1]."""
    cumulative = weights.cumsum()
    return cumulative.searchsorted(levels * cumulative[-1])
