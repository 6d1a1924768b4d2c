"""The mean, variance and batch means of draws that come one at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from backsim_core.numerics.arrays import Floats

_BATCHES = 16


class RunningMoments:
    """Means, variances and batch means. Batches merge in pairs, so their size needs no plan."""

    def __init__(self, shape: tuple[int, ...], state: Mapping[str, Any] | None = None) -> None:
        self.count = int(state["count"]) if state else 0
        self.mean, self.squares = state["moments"].copy() if state else np.zeros((2, *shape))
        self._marks = list(state["marks"]) if state else []
        """The running mean at the end of each whole batch."""

    def add(self, value: Floats, variance: Floats | None = None) -> None:
        self.count += 1
        gap = value - self.mean
        self.mean += gap / self.count
        self.squares += gap * (value - self.mean)
        if variance is not None:
            self.squares += variance
        if self.count % (1 << ((self.count - 1) // _BATCHES).bit_length()) == 0:
            self._marks.append(self.mean.copy())
            if len(self._marks) == _BATCHES:
                self._marks = self._marks[1::2]

    @property
    def variance(self) -> Floats:
        return self.squares / max(self.count, 1)

    def batch_means(self) -> tuple[Floats, int]:
        """And the batches' size."""
        marks = np.array(self._marks)
        counts = np.arange(1, len(marks) + 1).reshape(-1, *[1] * self.mean.ndim)
        size = 1 << (self.count // _BATCHES).bit_length()
        return marks[-1] + np.diff((marks - marks[-1]) * counts, axis=0, prepend=0), size

    def checkpoint(self) -> dict[str, Any]:
        marks = np.array(self._marks).reshape(len(self._marks), *self.mean.shape)
        return {
            "count": np.array(self.count),
            "moments": np.stack([self.mean, self.squares]),
            "marks": marks,
        }
