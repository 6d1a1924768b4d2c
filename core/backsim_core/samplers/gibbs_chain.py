"""One chain of particle Gibbs (Lindsten and Schön, 2013, Algorithms 17, 18 and 20).

It leaves p(parameters, x_1..T | y_1..T) invariant for any number of particles, at O(N T) an
iteration.
"""

from enum import Enum, auto
from typing import Any, Protocol

from backsim_core.filters.forward_kernels import Mode, forward_kernels
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.parents import Parents, Refresh
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays, Budget, prefixed, under
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.streams import Stream
from backsim_core.samplers.chain import Chain
from backsim_core.samplers.conjugacy import conjugate_family
from backsim_core.samplers.interweaving import NonCentredStep, interwoven_parameters, is_worthwhile
from backsim_core.samplers.likelihood import Likelihood
from backsim_core.samplers.parameter_step import ParameterStep
from backsim_core.samplers.starting import Search, scouting_likelihood


class Ancestry(Enum):
    """How the new path can part from the reference's past."""

    LINEAGE = auto()
    BACKWARD = auto()
    ANCESTOR_SAMPLING = auto()


class PathKernel(Protocol):
    """Draws a new path given `parameters`, leaving the smoothing distribution invariant."""

    parameters: Floats
    reference: Floats
    renewed: Floats
    tally: Floats

    def scout(self) -> Likelihood:
        """With which to look for a start, and a path there."""

    def run(self, stream: Stream, budget: Budget, path: Floats) -> None: ...


class Sweep:
    """The conditional SMC kernel: a new path given `parameters` and the `reference` path."""

    def __init__(
        self,
        problem: Problem[Any],
        particles: int,
        ancestry: Ancestry = Ancestry.ANCESTOR_SAMPLING,
        truncation: int = 0,
        refresh: Refresh | None = None,
    ) -> None:
        proposal = getattr(problem.options, "proposal", None) or "bootstrap"
        kernels = forward_kernels(problem.model, Mode.CONDITIONAL, proposal)
        self.forward = forward = ForwardPass(
            problem, Mode.CONDITIONAL, particles, 1.0, problem.series.steps, True, kernels=kernels
        )
        self.parameters, self.reference, self.renewed = (
            forward.parameters,
            forward.reference,
            forward.renewed,
        )
        self.tally = forward.tally
        self._backward: Parents | None = None
        if ancestry is not Ancestry.LINEAGE:
            parents = Parents(problem, self.parameters, particles, truncation, refresh)
            parents.chooser = parents.chooser._replace(renewed=self.renewed, tally=self.tally)
            if ancestry is Ancestry.BACKWARD:
                self._backward = parents
            else:
                forward.sample_ancestors_with(parents)

    def scout(self) -> Likelihood:
        return scouting_likelihood(self.forward.problem, self.forward.cloud.size)

    def run(self, stream: Stream, budget: Budget, path: Floats) -> None:
        """`path` may be the reference itself."""
        self.renewed[:] = 0
        self.forward.use_parameters()
        for _ in self.forward.run(stream):
            budget.check()
        if self._backward:
            self._backward.use_parameters()
        self.forward.draw_path(stream, path, budget.check, self._backward)


class GibbsChain(Chain):
    def __init__(self, problem: Problem[Any], serial: int, sweep: PathKernel) -> None:
        super().__init__(problem, serial)
        self._sweep = sweep
        self._centred = ParameterStep(problem, sweep.parameters, sweep.reference)
        self._non_centred: NonCentredStep | None = None
        if problem.options.interweave and interwoven_parameters(problem):
            self._non_centred = NonCentredStep(
                problem, self._centred, sweep.parameters, sweep.reference
            )
        self.parameters, self.path = sweep.parameters[:-1, 0], self._centred.path

    def start(self, budget: Budget) -> None:
        search = Search(self.problem, self._sweep.scout(), self.stream, budget, self.path)
        search.climb()
        search.disperse()
        self._centred.start_at(search.point)

    def iterate(self, budget: Budget) -> None:
        """Draw parameters given the path, then a path under those new parameters."""
        if self.is_warming_up:
            self._adapting_update()
        else:
            self._centred.update(self.stream, adapt=False)
            if self._non_centred and self._non_centred.is_worthwhile:
                self._non_centred.update(self.stream, adapt=False)
        self._sweep.run(self.stream, budget, self.path)
        self.renewals += self._sweep.renewed

    def _adapting_update(self) -> None:
        warmup, point, woven = self.problem.options.warmup, self._centred.point, self._non_centred
        for which, update in enumerate([self._centred.update, *([woven.update] if woven else [])]):
            before = point.copy()
            update(self.stream, adapt=True)
            if woven and self.iteration >= warmup // 2:
                woven.jumps[which] += (point - before) ** 2
        if self.iteration + 1 in (warmup // 4, warmup // 2, 3 * warmup // 4):
            self._centred.learn_directions()
            if woven:
                woven.step.learn_directions()

    def checkpoint(self) -> Arrays:
        woven = self._non_centred.checkpoint() if self._non_centred else {}
        return self._centred.checkpoint() | prefixed("woven", woven) | {"tally": self._sweep.tally}

    def restore(self, state: Arrays) -> None:
        self._centred.restore(state)
        self._sweep.tally[:] = state["tally"]
        if self._non_centred:
            self._non_centred.restore(under("woven", state))

    def undefined_report(self) -> str:
        return self._centred.undefined_report(self.stream)


def parameter_diagnostics(problem: Problem[Any], states: list[Arrays]) -> dict[str, Any]:
    """How the parameters were updated, from each chain's last checkpoint."""
    if not problem.free:
        return {}
    is_woven = any(
        is_worthwhile(state["woven/jumps"]) for state in states if "woven/jumps" in state
    )
    return {
        "conjugate": [name for name in problem.free if conjugate_family(problem.model, name)],
        "interwoven": interwoven_parameters(problem) if is_woven else [],
    }
