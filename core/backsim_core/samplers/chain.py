"""What every Markov chain offers to `chains`, and the running moments kept of its draws."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays, Budget
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.streams import new_stream

_BATCHES = 16


class Chain(ABC):
    parameters: Floats
    """All of the model's, in order."""
    path: Floats
    """By slot and step, possibly padded. At least the carried slots."""
    moments: Floats | None = None
    """The states' means and variances over more paths than that one, if the sampler has them."""

    def __init__(self, problem: Problem[Any], serial: int) -> None:
        self.problem = problem
        self.stream = new_stream(problem.seed, serial)
        self.iteration = 0
        """How many are complete. The driver counts them."""
        self.renewals = np.zeros(problem.series.steps)
        """How often each step's state was drawn afresh. The driver clears it in warm-up."""

    @property
    def is_warming_up(self) -> bool:
        return bool(self.iteration < self.problem.options.warmup)

    @abstractmethod
    def start(self, budget: Budget) -> None: ...

    @abstractmethod
    def iterate(self, budget: Budget) -> None:
        """Adapt only while `is_warming_up`."""

    @abstractmethod
    def checkpoint(self) -> Arrays:
        """Whatever the subclass holds; the driver saves the fields above."""

    @abstractmethod
    def restore(self, state: Arrays) -> None: ...

    def undefined_report(self) -> str:
        """Where the model was undefined at parameters that were tried after warm-up, if it was."""
        return ""


class RunningMoments:
    """Means, variances and batch means. Batches merge in pairs, so their size needs no plan."""

    def __init__(self, shape: tuple[int, ...], state: Arrays | None = None) -> None:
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

    def checkpoint(self) -> Arrays:
        marks = np.array(self._marks).reshape(len(self._marks), *self.mean.shape)
        return {
            "count": np.array(self.count),
            "moments": np.stack([self.mean, self.squares]),
            "marks": marks,
        }
