"""Backward recursions that turn one step's smoothed weights into those of the step before."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain
from typing import Annotated

import numpy as np

from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.forward_pass import FilterSettings, ForwardPass
from backsim_core.algorithms.smoothing.backward_weights import BackwardWeights
from backsim_core.algorithms.smoothing.history import (
    BACKWARD,
    FORWARD,
    PILOT,
    WEIGHT_WORK,
    Progress,
    filter_output,
    steps_kept,
    stretches,
)
from backsim_core.algorithms.smoothing.marginals import Marginals
from backsim_core.algorithms.smoothing.transition_density import TransitionDensity
from backsim_core.errors import JobError
from backsim_core.ir.expressions import evaluate, total
from backsim_core.model.model import slots
from backsim_core.model.structure import transition_factors
from backsim_core.numerics.arrays import Floats, Indices, workspace
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.shapes import ParticleIndices, Particles, PerParticle
from backsim_core.numerics.streams import fill_uniform, new_stream
from backsim_core.protocol.checkpoints import Arrays


class BackwardRecursion:
    """FFBSm (Lindsten and Schön, 2013, section 3.2.1). The other recursions vary `earlier`."""

    def __init__(
        self,
        problem: Problem,
        settings: FilterSettings,
        replicate: int,
        report: Callable[[float], None],
    ) -> None:
        self.problem, self.replicate, self.count = problem, replicate, settings.particles
        self.progress = Progress(report, 1 / (1 + self.count * WEIGHT_WORK))
        self.forward = ForwardPass(problem, settings, steps_kept(problem, self.count))
        self.backward_weights = BackwardWeights(self.forward, self.progress.smoothed)
        self.stream = new_stream(problem.seed, BACKWARD, replicate)

    def run(self) -> Arrays:
        marginals = Marginals(self.problem, self.count)
        weights, later = workspace(self.count), np.zeros_like(self.forward.particles_at(0))
        for step in self.steps_back(self.forward, FORWARD):
            if step == self.forward.steps - 1:
                found = self.last(step)
            else:
                found = self.earlier(step, later, weights[: self.count])
            if not found.max() > 0:
                raise JobError(
                    "zero_likelihood",
                    f"No particle that the smoother tried at "
                    f"{self.problem.series.place(step)} can lead to its smoothed states at the "
                    "next row. Use more particles, or ffbsi.",
                )
            weights[: self.count] = found[: self.count] / found.max()
            later[:] = self.forward.particles_at(step)
            marginals.record(step, later, weights)
        return filter_output(self.forward) | marginals.output()

    def steps_back(self, forward: ForwardPass, use: int) -> Iterator[int]:
        stream = new_stream(self.problem.seed, use, self.replicate)
        return chain.from_iterable(map(reversed, stretches(forward, stream, self.progress)))

    def last(self, step: int) -> Floats:
        return self.filtered(step)

    def earlier(self, step: int, later: Particles, later_weights: PerParticle) -> Floats:
        return self.backward_weights.mix(step, later, _log(later_weights)).weights

    def filtered(self, step: int) -> Floats:
        return np.exp(self.forward.particles_at(step)[-1, : self.count])

    def uniforms(self, count: int) -> Floats:
        out = workspace(count)
        fill_uniform(self.stream, out, count)
        return out[:count]

    def resampled(self, weights: PerParticle) -> Indices:
        """Systematically, so the indices come in order."""
        return _pick(weights, (np.arange(self.count) + self.uniforms(1)) / self.count)

    def uses(self, indices: ParticleIndices, weights: PerParticle | None = None) -> Floats:
        return np.bincount(indices, weights, self.count).astype(float)


class TanizakiRecursion(BackwardRecursion):
    """Pairs filter draws with smoothed draws from the next step, weighted f / predictive."""

    @cached_property
    def _density(self) -> TransitionDensity:
        return TransitionDensity(self.forward)

    def earlier(self, step: int, later: Particles, later_weights: PerParticle) -> Floats:
        children = self.resampled(later_weights)
        parents = _pick(self.filtered(step), self.uniforms(self.count))
        log_predictive = self.backward_weights.mix(
            step, later, _log(self.uses(children))
        ).log_predictive
        pairs = self.forward.particles_at(step)[:, parents], later[:, children]
        log_ratios = self._density.log_pairs(step, *pairs) - log_predictive[children]
        highest = log_ratios.max()
        return self.uses(parents, np.exp(log_ratios - (highest if highest > -np.inf else 0)))


class MetropolisRecursion(BackwardRecursion):
    """One chain a step over the filter's particles, proposing by weight (Gao and Zhang, 2018).

    Particle i scores sum_j f(x_j | x_i) / predictive_j over the next step's chain. The paper
    leaves out the division, which draws the answer toward states that the filter expected.
    """

    accepted = 0
    as_published = False

    def run(self) -> Arrays:
        output, moves = super().run(), (self.forward.steps - 1) * (self.count - 1)
        return output | ({"acceptance_rate": np.array([self.accepted / moves])} if moves else {})

    def last(self, step: int) -> Floats:
        return self.uses(self.resampled(self.filtered(step)))

    def earlier(self, step: int, later: Particles, later_weights: PerParticle) -> Floats:
        is_mended, filtered = not self.as_published, self.filtered(step)
        log_masses = _log(later_weights)
        if not is_mended:
            log_masses += self._unlinked(step + 1, later, later_weights > 0)
        target = self.backward_weights.mix(step, later, log_masses, is_mended).weights[: self.count]
        if not target.any():
            return target
        visits = _pick(filtered, self.uniforms(self.count))
        if is_mended:
            # The target's weights are at hand, so the chain can start with no burn-in.
            visits[:1] = _pick(target, self.uniforms(1))
        scores = np.divide(target, filtered, out=np.zeros(self.count), where=filtered > 0)
        self.accepted += _run_chain(visits, scores, self.uniforms(self.count))
        return self.uses(visits)

    def _unlinked(self, step: int, later: Particles, is_used: np.ndarray) -> Floats:
        """The part of log f that reads no earlier state. It cancels only in the mended form."""
        model = self.problem.model
        draws = [draw for draw in model.transition.draws if draw not in transition_factors(model)]
        density = total(draw.log_density for draw in draws)
        known = self.problem.known_at(step, self.forward.parameters)
        known.update(zip(slots("current", model.slot_count), later[:, : self.count], strict=False))
        values = np.where(is_used, evaluate([density], known)[density], 0.0)
        for index in np.flatnonzero(~(values < np.inf))[:1]:
            raise self.forward.pair_error(step, later[:, index], later[:, index], draws)
        return values


class TwoFilterRecursion(BackwardRecursion):
    """Multiplies the filter by a backward information filter's estimate of p(y_t+1..T | x_t).

    That filter needs an artificial prior to make its target a distribution (Briers, Doucet and
    Maskell, 2010). Here it is the prediction of an independent pilot filter, whose particles
    are also the backward proposals, so that no model has to be run in reverse.
    """

    def last(self, step: int) -> Floats:
        self._pilot = BackwardWeights(
            ForwardPass(self.problem, self.forward.settings, len(self.forward.cloud.particles)),
            self.progress.smoothed,
        )
        self._pilot_steps = self.steps_back(self._pilot.forward, PILOT)
        self._information = self._pilot.forward.particles_at(next(self._pilot_steps)).copy()
        return self.filtered(step)

    def earlier(self, step: int, later: Particles, later_weights: PerParticle) -> Floats:
        next(self._pilot_steps)
        information, log_masses = self._information, self._information[-1]
        backward = self._pilot.mix(step, information, log_masses)
        without_prior = log_masses - backward.log_predictive
        weights = self.backward_weights.mix(
            step, information, without_prior, normalises=False
        ).weights
        information[:-1] = self._pilot.forward.particles_at(step)[:-1]
        information[-1] = _log(backward.weights)
        return weights


def _log(weights: PerParticle) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(weights)


def _pick(weights: PerParticle, shares: Annotated[Floats, "draw"]) -> Indices:
    cumulative = np.cumsum(weights)
    targets = np.minimum(shares, 1 - 2.0**-52) * cumulative[-1]
    return np.searchsorted(cumulative, targets, side="right").astype(np.int32)


@compiled
def _run_chain(
    visits: Annotated[Indices, "draw"], scores: PerParticle, uniforms: Annotated[Floats, "draw"]
) -> int:
    """`visits` holds the start and the proposals, and becomes the chain. Counts those accepted."""
    accepted = 0
    for move in range(1, len(visits)):
        if uniforms[move] * scores[visits[move - 1]] < scores[visits[move]]:
            accepted += 1
        else:
            visits[move] = visits[move - 1]
    return accepted
