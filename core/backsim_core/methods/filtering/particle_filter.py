"""The particle filter, targeting p(x_t | y_1..t) at O(N) a row.

Its estimate of the likelihood is unbiased at any ESS threshold. It keeps two steps of particles.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.forward_loop import ESS, FIRST_STATISTIC, LOG_LIKELIHOOD, RESAMPLED
from backsim_core.algorithms.smc.forward_pass import working_bytes
from backsim_core.methods.filtering.diagnostics import collapse_warnings
from backsim_core.methods.filtering.forward_method import UNIT_WORK, ForwardMethod
from backsim_core.methods.filtering.kinds import filter_offer, proposal_kinds
from backsim_core.methods.filtering.pooling import as_pool, pooled
from backsim_core.methods.method import Cost, Count, Findings, example
from backsim_core.methods.pilot import USUAL, Candidate, FilterKind, Pilot, Piloted
from backsim_core.methods.summaries import log_mean_likelihood, summarise
from backsim_core.model.model import Model
from backsim_core.numerics.arrays import padded
from backsim_core.numerics.moments import STATISTICS
from backsim_core.numerics.streams import new_stream
from backsim_core.protocol.budget import Budget
from backsim_core.protocol.checkpoints import Arrays
from backsim_core.protocol.units import Slice, Unit, split

_MOST_UNITS = 32


class ParticleFilter(ForwardMethod, Piloted):
    """Filtered states and the log-likelihood."""

    model_config = example(name="particle_filter", particles=50000, replicates=8)
    name: Literal["particle_filter"] = "particle_filter"
    replicates: Annotated[Count, Field(le=10**7)] = Field(
        default=1, description="Independent runs, pooled. Two or more give log_likelihood_se."
    )
    summarize: bool = Field(
        default=True, description="False gives the log-likelihood without the states."
    )

    tasks = ("filter",)
    warm_up: ClassVar[Sequence[Mapping[str, Any]]] = ({"particles": 16},)

    @classmethod
    def filter_kinds(cls, model: Model) -> list[FilterKind]:
        return proposal_kinds(ParticleFilter(), model)

    @classmethod
    def candidates(cls, pilot: Pilot) -> Iterator[Candidate]:
        if not (found := pilot.best_filter()).kind.is_marginal:
            yield Candidate(USUAL, partial(filter_offer, pilot.problem, found))

    def _work(self, problem: Problem) -> int:
        return padded(self.particles) * problem.series.steps * self.replicates

    def cost(self, problem: Problem) -> Cost:
        memory = working_bytes(problem, self.particles, 3) + 50 * self.replicates
        pools = (
            len(self.plan(problem)) * problem.series.steps * 50 * (len(problem.model.states) + 1)
        )
        return Cost(memory + pools, self._work(problem), "'particles' or 'replicates'")

    def plan(self, problem: Problem) -> list[Unit]:
        return split(self.replicates, min(self._work(problem) // UNIT_WORK, _MOST_UNITS))

    def advance(self, problem: Problem, unit: Unit, state: Arrays | None, budget: Budget) -> Slice:
        forward = self.forward_pass(problem, self.particles, summarises=self.summarize)
        records, estimates = forward.cloud.records, []
        done, pool = (int(state["done"]), state["pool"]) if state else (0, records[:0])
        stream, step = (
            forward.restore(state) if state else (new_stream(problem.seed, unit.items[0]), 0)
        )
        if state:
            records[:step] = state["records"]
        while True:
            for step in forward.run(stream, step):  # noqa: B020
                budget.report((done + step / forward.steps) / len(unit.items))
                if budget.spent():
                    break
            if step == forward.steps:
                estimates.append(forward.log_likelihood)
                pool = pooled(pool, done, as_pool(records), 1) if done else as_pool(records)
                done += 1
                if done == len(unit.items):
                    return Slice(None, {"estimates": np.array(estimates), "pool": pool}, 1.0)
                stream, step = new_stream(problem.seed, unit.items[done]), 0
            if budget.spent():
                state = {"done": np.array(done), "pool": pool, "records": records[:step]}
                state |= forward.checkpoint(stream, step)
                progress = (done + step / forward.steps) / len(unit.items)
                return Slice(state, {"estimates": np.array(estimates)}, progress)

    def pool(self, problem: Problem, outputs: list[Arrays]) -> Findings:
        pool, runs = outputs[0]["pool"], len(outputs[0]["estimates"])
        for output in outputs[1:]:
            pool = pooled(pool, runs, output["pool"], len(output["estimates"]))
            runs += len(output["estimates"])
        estimates = np.concatenate([output["estimates"] for output in outputs])
        rows = pool[problem.series.first_step :]
        diagnostics = {
            "ess": rows[:, ESS].tolist(),
            "log_likelihood": np.diff(rows[:, LOG_LIKELIHOOD], prepend=0.0).tolist(),
            "resampling_rate": float(pool[1:, RESAMPLED].sum() / max(1, len(pool) - 1)),
        }
        fields = {**log_mean_likelihood(estimates), "diagnostics": diagnostics}
        if self.summarize:
            names = problem.model.states
            statistics = (
                rows[:, FIRST_STATISTIC : -len(names)].reshape(len(rows), -1, STATISTICS).copy()
            )
            between = rows[:, -len(names) :]
            statistics[..., 1] += between
            errors = np.sqrt(between / (runs - 1)) if runs > 1 else None
            fields["states"] = summarise(names, statistics, problem.series, errors)
        return Findings(
            fields, {"log_likelihood": estimates}, collapse_warnings(problem, pool[:, ESS])
        )
