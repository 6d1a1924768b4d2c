"""What every Markov chain offers to the method that runs it."""

from abc import ABC, abstractmethod

import numpy as np

from backsim_core.algorithms.likelihood.objective import Objective
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.reports import Reports
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.streams import new_stream
from backsim_core.protocol.budget import Budget
from backsim_core.protocol.checkpoints import Arrays


class Chain(ABC):
    parameters: Floats
    """All of the model's, in order."""
    path: Floats
    """By slot and step, possibly padded. At least the carried slots."""
    moments: Floats | None = None
    """The states' means and variances over more paths than that one, if the sampler has them."""

    def __init__(self, problem: Problem, serial: int, warmup: int) -> None:
        self.problem, self.serial, self.warmup = problem, serial, warmup
        self.modes = np.zeros((0, len(problem.free)))
        """Those that its search for a start found, by mode and coordinate."""
        self.stream = new_stream(problem.seed, serial)
        self.iteration = 0
        """How many are complete. The driver counts them."""
        self.renewals = np.zeros(problem.series.steps)
        """How often each step's state was drawn afresh. The driver clears it in warm-up."""

    @property
    def is_warming_up(self) -> bool:
        return self.iteration < self.warmup

    @abstractmethod
    def objective(self) -> Objective:
        """The posterior density of the parameters alone, as it is searched for modes."""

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

    @abstractmethod
    def reports(self) -> Reports:
        """On what it has passed over since warm-up."""
