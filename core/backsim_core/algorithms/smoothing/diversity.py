"""How many of the filter's particles a set of trajectories rests on."""

from typing import Annotated

import numpy as np

from backsim_core.algorithms.smoothing.backward_sampler import MOVED
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.compiled import compiled


def count_origins(
    batches: list[Annotated[Indices, "step trajectory"]], replicates: int, particles: int
) -> tuple[Floats, Floats]:
    """By step, the particles that the trajectories use, and their effective number.

    Each batch is by step and trajectory. Batch k drew from forward pass k modulo `replicates`.
    """
    distinct, squares = np.zeros((2, len(batches[0])))
    uses = np.zeros(particles, dtype=np.int64)
    for replicate in range(replicates):
        origins = np.hstack(batches[replicate::replicates])
        _count_origins(np.ascontiguousarray(origins), uses, distinct, squares)
    return distinct, sum(batch.shape[1] for batch in batches) ** 2 / squares


@compiled
def _count_origins(
    origins: Annotated[Indices, "step trajectory"],
    uses: np.ndarray,
    distinct: Annotated[Floats, "step"],
    squares: Annotated[Floats, "step"],
) -> None:
    """By row, add the number of particles used, and the sum of the squares of their uses."""
    for row in range(len(origins)):
        fresh, pairs = 0, 0
        for origin in origins[row]:
            earlier = 0
            if origin != MOVED:
                earlier = uses[origin]
                uses[origin] += 1
            fresh += earlier == 0
            pairs += 2 * earlier + 1
        distinct[row] += fresh
        squares[row] += pairs
        for origin in origins[row]:
            uses[origin] = 0
