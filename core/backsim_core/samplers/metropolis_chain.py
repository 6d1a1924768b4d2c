"""One chain of marginal Metropolis-Hastings (Lindsten and Schön, 2013, Algorithms 14 and 15).

Any unbiased estimate of the likelihood leaves the exact posterior invariant, so long as the
current point keeps the estimate it was accepted with.
"""

import math
from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays, Budget, prefixed, under
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.ir import WIDTH
from backsim_core.numerics.streams import fill_uniform
from backsim_core.samplers.chain import Chain
from backsim_core.samplers.chains import ChainOptions
from backsim_core.samplers.likelihood import Likelihood, Prior
from backsim_core.samplers.random_walk import RandomWalk, warmup_for
from backsim_core.samplers.starting import Search

# In warm-up a lucky estimate is replaced this often, so that it cannot stall the adaptation.
_REESTIMATE_AFTER = 15


class WalkOptions(ChainOptions):
    def usual_warmup(self, parameters: int) -> int:
        return warmup_for(parameters)


class MetropolisChain(Chain):
    def __init__(
        self,
        problem: Problem[Any],
        serial: int,
        likelihood: Likelihood,
        scout: Likelihood | None = None,
        is_exact: bool = False,
    ) -> None:
        """`scout`, if given, is a cheaper likelihood with which to look for a start.

        Where the likelihood `is_exact`, the costly draw of the states can wait for warm-up's end.
        """
        super().__init__(problem, serial)
        self._is_exact = is_exact
        self._likelihood, self._scout = likelihood, scout or likelihood
        self._prior = Prior(problem, likelihood.parameters)
        self._walk = RandomWalk(len(problem.free), problem.options.warmup)
        self._point, self._height, self._rejections = np.zeros(len(problem.free)), -math.inf, 0
        self._undefined, self._uniforms = "", workspace(1)
        self.parameters = np.zeros(len(problem.model.parameters))
        self.path = workspace(problem.model.slot_count, problem.series.steps + WIDTH)

    def start(self, budget: Budget) -> None:
        for likelihood in (self._scout, self._likelihood):
            search = Search(self.problem, likelihood, self.stream, budget)
            try:
                search.climb()
            except JobError:
                if likelihood is self._likelihood:
                    raise
                continue
            summit = search.point
            search.disperse()
            for point in (search.point, *[summit] * 10):
                if (height := self._height_at(point, budget)) > -math.inf:
                    return self._accept(point, height, budget)
        raise JobError(
            "no_starting_point", "The likelihood is too often zero to start. Use more particles."
        )

    def iterate(self, budget: Budget) -> None:
        proposed, correction = self._walk.propose(self.stream, self.iteration, self._point)
        height = self._height_at(proposed, budget) if correction > -math.inf else -math.inf
        chance = math.exp(min(0.0, height - self._height + correction))
        fill_uniform(self.stream, self._uniforms, 1)
        self._rejections += 1
        if self._uniforms[0] < chance:
            self._accept(proposed, height, budget)
        if self.is_warming_up:
            self._walk.learn(self.iteration, self._point, chance)
            is_due = self._is_warm if self._is_exact else self._rejections >= _REESTIMATE_AFTER
            if is_due and (height := self._height_at(self._point, budget)) > -math.inf:
                self._accept(self._point, height, budget)
            self._undefined = ""

    @property
    def _is_warm(self) -> bool:
        """From the last iteration of warm-up on."""
        return bool(self.iteration + 1 >= self.problem.options.warmup)

    def _height_at(self, point: Floats, budget: Budget) -> float:
        log_prior = self._prior.move_to(point)
        if log_prior == -math.inf:
            return log_prior
        try:
            return log_prior + self._likelihood.evaluate(self.stream, budget)
        except JobError as error:
            if error.code != "zero_likelihood":
                if not self.problem.free:
                    raise
                self._undefined = error.message
            return -math.inf

    def _accept(self, point: Floats, height: float, budget: Budget) -> None:
        self._point, self._height, self._rejections = point, height, 0
        self.parameters[:] = self._likelihood.parameters[:-1, 0]
        if self._is_warm or not self._is_exact:
            self.moments = self._likelihood.accept(self.stream, budget, self.path)
        self.renewals += 1

    def checkpoint(self) -> Arrays:
        state = {
            "point": self._point,
            "height": np.array(self._height),
            "rejections": np.array(self._rejections),
            "undefined": np.frombuffer(self._undefined.encode(), np.uint8),
            "parameters": self.parameters,
            "path": self.path,
            "acceptances": self.renewals[0],
        }
        state |= {} if self.moments is None else {"moments": self.moments}
        state |= prefixed("walk", self._walk.checkpoint(self.iteration))
        return state | prefixed("likelihood", self._likelihood.checkpoint())

    def restore(self, state: Arrays) -> None:
        self._point, self._height = state["point"], float(state["height"])
        self._rejections, self._undefined = (
            int(state["rejections"]),
            state["undefined"].tobytes().decode(),
        )
        self.parameters[:], self.path[:], self.moments = (
            state["parameters"],
            state["path"],
            state.get("moments"),
        )
        self._walk.restore(under("walk", state))
        self._likelihood.restore(under("likelihood", state))

    def undefined_report(self) -> str:
        return self._undefined


def acceptance_rate(problem: Problem[Any], states: list[Arrays]) -> float:
    return min(
        1.0, float(np.mean([state["acceptances"] for state in states])) / problem.options.draws
    )
