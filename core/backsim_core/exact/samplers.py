"""MCMC for a linear Gaussian model, on its exact likelihood or with exact draws of the states.

They are the marginalisation and data augmentation strategies of Schön et al. (2015, 3.2 and 4.2).
"""

import math
from typing import Any, Literal

import numpy as np
from pydantic import Field

from backsim_core.exact.kalman import plain_observations
from backsim_core.exact.kalman_pass import Kalman, operations_per_step, working_bytes
from backsim_core.filters.truncation import with_densities
from backsim_core.jobs.method import Cost, Problem
from backsim_core.jobs.protocol import Arrays, Budget
from backsim_core.language.linear import not_linear_gaussian
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.ir import WIDTH
from backsim_core.numerics.streams import Stream
from backsim_core.samplers.chains import ChainOptions, chain_method
from backsim_core.samplers.gibbs_chain import GibbsChain, parameter_diagnostics
from backsim_core.samplers.metropolis_chain import MetropolisChain, WalkOptions, acceptance_rate
from backsim_core.samplers.posterior import Remarks
from backsim_core.smoothers.common import example


class KalmanMh(WalkOptions):
    """Posterior draws for a linear Gaussian model, by a random walk on the exact likelihood."""

    model_config = example(name="kalman_mh", target_ess=1000)
    name: Literal["kalman_mh"] = "kalman_mh"


class KalmanGibbs(ChainOptions):
    """Posterior draws for a linear Gaussian model: exact paths and parameters in turn."""

    model_config = example(name="kalman_gibbs", draws=5000)
    name: Literal["kalman_gibbs"] = "kalman_gibbs"
    interweave: bool = Field(
        default=True, description="Also update the parameters with the normal shocks held still."
    )


def draw_linear_part(kalman: Kalman, stream: Stream, budget: Budget, path: Floats) -> None:
    """Redraw the linear slots of `path`, given its others and the data."""
    kalman.report = lambda _: budget.check()
    kalman.follow(path)
    kalman.filter()
    path[: kalman.slot_count, : kalman.steps] = kalman.draw_paths(stream, 1)[..., 0]


def state_moments(kalman: Kalman) -> Floats:
    """As a `Likelihood` gives them."""
    return np.stack(kalman.smoothed()).transpose(0, 2, 1)[:, : len(kalman.problem.model.states)]


class KalmanLikelihood:
    def __init__(self, problem: Problem[Any], all_slots: bool = False) -> None:
        self._kalman = Kalman(problem, all_slots)
        self.parameters = self._kalman.parameters

    def evaluate(self, stream: Stream, budget: Budget) -> float:
        self._kalman.report = lambda _: budget.check()
        log_likelihood = self._kalman.log_likelihood()
        if not math.isfinite(log_likelihood):
            raise self._kalman.failure()
        return log_likelihood

    def accept(self, stream: Stream, budget: Budget, path: Floats) -> Floats:
        draw_linear_part(self._kalman, stream, budget, path)
        return state_moments(self._kalman)

    def checkpoint(self) -> Arrays:
        return {}

    def restore(self, state: Arrays) -> None:
        """An exact likelihood has no memory."""


class ExactSweep:
    """Draws a whole new path, whatever the last one was."""

    def __init__(self, problem: Problem[Any]) -> None:
        self._kalman, steps = Kalman(problem, all_slots=True), problem.series.steps
        self.parameters = self._kalman.parameters
        self.reference = workspace(problem.model.slot_count, steps + WIDTH)
        self.renewed, self.tally = np.ones(steps), np.zeros(0)

    def scout(self) -> KalmanLikelihood:
        return KalmanLikelihood(self._kalman.problem, all_slots=True)

    def run(self, stream: Stream, budget: Budget, path: Floats) -> None:
        draw_linear_part(self._kalman, stream, budget, path)


def _cost(problem: Problem[Any]) -> Cost:
    all_slots = isinstance(problem.options, KalmanGibbs)
    work = problem.series.steps * operations_per_step(problem) / 5
    return Cost(2 * working_bytes(problem, True, all_slots), work, "'warmup'")


METHODS = [
    chain_method(
        KalmanMh,
        ["sample"],
        lambda problem, serial: MetropolisChain(
            problem, serial, KalmanLikelihood(problem), is_exact=True
        ),
        _cost,
        lambda problem, states: Remarks(
            "use kalman_gibbs", {"acceptance_rate": acceptance_rate(problem, states)}
        ),
        obstacle=not_linear_gaussian,
        weighs=plain_observations,
    ),
    chain_method(
        KalmanGibbs,
        ["sample"],
        lambda problem, serial: GibbsChain(problem, serial, ExactSweep(problem)),
        _cost,
        lambda problem, states: Remarks("use kalman_mh", parameter_diagnostics(problem, states)),
        obstacle=not_linear_gaussian,
        reform=with_densities,
    ),
]
