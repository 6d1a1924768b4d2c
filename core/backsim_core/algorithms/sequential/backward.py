"""Backward simulation for a sequential target (Lindsten and Schön, 2013, Algorithm 12).

M paths through N particles cost O(M N) for each factor weighed, so O(M N T^2) at worst.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from backsim_core.algorithms.sequential.forward import Run
from backsim_core.algorithms.sequential.joining import Truncation, choose_pasts
from backsim_core.algorithms.sequential.target import Array
from backsim_core.algorithms.sequential.weights import multinomial

# Paths are weighed in batches that hold about this many numbers, which bounds the memory used.
_BATCH_NUMBERS = 2**17


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Equally weighted paths, made by `backward_simulate`."""

    paths: Array
    """By trajectory and step."""
    depths: Array
    """By trajectory and step: how many later steps weighed the choice of that value."""


def run_backward(run: Run, count: int, truncation: Truncation, rng: Generator) -> Trajectories:
    paths = run.paths[multinomial(run.weights, count, rng)]
    depths = np.zeros(paths.shape[:2], dtype=int)
    for step in reversed(range(paths.shape[1] - 1)):
        _, values, memory, log_weights = run._generations[step]
        size = max(1, _BATCH_NUMBERS // (memory.size + values.size))
        for first in range(0, count, size):
            batch = slice(first, first + size)
            chosen, depths[batch, step] = choose_pasts(
                run._target, memory, log_weights, paths[batch, step + 1 :], truncation, rng
            )
            paths[batch, step] = values[chosen]
    return Trajectories(paths, depths)
