"""What every oracle gives: the likelihood and the states, for a batch of parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..laws import Floats
from ..program import Data, Program, Scope

# Each parameter's values, all of one length.
Batch = Mapping[str, Floats]


@dataclass(frozen=True)
class Mixture:
    """A state at one row, as normals or points. Arrays are by member of the batch and component.

    Extrapolation gives some components a negative weight.
    """

    weights: Floats
    centres: Any
    variances: Any = 0.0
    is_discrete: bool = False


@dataclass(frozen=True)
class Solution:
    log_likelihood: Floats
    filtered: dict[str, list[Mixture]]
    smoothed: dict[str, list[Mixture]]


@dataclass(frozen=True)
class Problem:
    program: Program
    constants: Scope
    data: Data
    rows: int
    # Parameter values, the true ones first, and the simulated states: where a grid must be fine.
    likely: Batch
    path: Mapping[str, Floats]


class Oracle(Protocol):
    # Whether it differs from the truth by rounding alone.
    is_exact: bool
    finest: int

    def solve(self, batch: Batch, fineness: int) -> Solution:
        """A higher `fineness`, from 0 to `finest`, is more accurate."""
        ...


def size_of(batch: Batch) -> int:
    return len(next(iter(batch.values())))


def normalised(log_weights: Floats) -> tuple[Floats, Floats]:
    """The shares along the last axis, and the log of the total. No mass gives shares of zero."""
    top = log_weights.max(axis=-1, keepdims=True)
    weights = np.exp(log_weights - np.where(np.isfinite(top), top, 0))
    total = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(total > 0, total, 1), (top + np.log(total))[..., 0]
