"""One chain of particle Gibbs with ancestor sampling (Lindsten and Schön, 2013, Algorithm 20).

It leaves p(parameters, x_1..T | y_1..T) invariant for any number of particles, at O(N T) an
iteration.
"""

from typing import Any

import numpy as np

from backsim_core.filters.forward_kernels import Mode
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.parents import Parents
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays, Budget
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.streams import new_stream
from backsim_core.samplers.parameter_step import ParameterStep
from backsim_core.samplers.starting import find_start


class GibbsChain:
    def __init__(self, problem: Problem[Any], chain: int, particles: int, warmup: int) -> None:
        self._problem, self._chain, self._warmup = problem, chain, warmup
        steps = problem.series.steps
        self._forward = forward = ForwardPass(
            problem, Mode.CONDITIONAL, particles, 1.0, steps, keeps_lineage=True
        )
        forward.sample_ancestors_with(Parents(problem, forward.parameters, particles))
        self.parameter_step = ParameterStep(problem, forward.parameters, forward.reference)
        self.stream = new_stream(problem.seed, chain)
        self.iteration = 0
        self.parameters: Floats = forward.parameters[:-1, 0]
        self.states: Floats = self.parameter_step.path[: len(problem.model.states), :steps]
        self.renewals = np.zeros(steps)
        """How often, since warm-up, each step took a particle other than the reference."""

    def start(self, budget: Budget) -> None:
        step, particles = self.parameter_step, self._forward.cloud.size
        step.point[:] = find_start(self._problem, self._chain, particles, step.path, budget)

    def iterate(self, budget: Budget) -> None:
        """Draw parameters given the path, then a path under those new parameters."""
        forward, step = self._forward, self.parameter_step
        is_warmup = self.iteration < self._warmup
        step.update(self.stream, adapt=is_warmup)
        forward.use_parameters()
        for _ in forward.run(self.stream):
            budget.check()
        forward.renewed[:] = 0
        forward.draw_path(self.stream, step.path, budget.check)
        self.renewals += forward.renewed
        self.iteration += 1
        if is_warmup:
            self.renewals[:] = 0
            if self.iteration in (self._warmup // 4, self._warmup // 2, 3 * self._warmup // 4):
                step.learn_directions()

    def checkpoint(self) -> Arrays:
        return self.parameter_step.checkpoint() | {
            "iteration": np.array(self.iteration),
            "stream": self.stream,
            "renewals": self.renewals,
        }

    def restore(self, state: Arrays) -> None:
        self.parameter_step.restore(state)
        self.iteration = int(state["iteration"])
        self.stream[:], self.renewals[:] = state["stream"], state["renewals"]
