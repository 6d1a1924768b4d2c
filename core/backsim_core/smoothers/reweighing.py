"""Backward recursions that turn one step's smoothed weights into those of the step before."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.options import forward_pass
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.expressions import evaluate, total
from backsim_core.language.model import slots
from backsim_core.language.structure import linking_draws
from backsim_core.numerics.arrays import Floats, Indices, workspace
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.moments import new_histogram
from backsim_core.numerics.streams import fill_uniform, new_stream
from backsim_core.smoothers import common
from backsim_core.smoothers.backward_kernels import pair_error
from backsim_core.smoothers.history import WEIGHT_WORK, Progress, steps_kept, stretches
from backsim_core.smoothers.marginals import new_marginals, record
from backsim_core.smoothers.mixing import Mixer


class Reweigher:
    """FFBSm (Lindsten and Schön, 2013, section 3.2.1). The other recursions vary `earlier`."""

    def __init__(
        self, problem: Problem[Any], replicate: int, report: Callable[[float], None]
    ) -> None:
        self.problem, self.replicate, self.count = problem, replicate, problem.options.particles
        self.progress = Progress(report, 1 / (1 + self.count * WEIGHT_WORK))
        self.forward = forward_pass(problem, steps_kept(problem))
        self.mixer = Mixer(self.forward, self.progress.smoothed)
        self.stream = new_stream(problem.seed, common.BACKWARD, replicate)

    def run(self) -> Arrays:
        marginals, histogram = new_marginals(self.problem), new_histogram(self.count)
        weights, later = workspace(self.count), np.zeros_like(self.forward.particles_at(0))
        for step in self.steps_back(self.forward, common.FORWARD):
            if step == self.forward.steps - 1:
                found = self.last(step)
            else:
                found = self.earlier(step, later, weights[: self.count])
            if not found.max() > 0:
                raise JobError(
                    "zero_likelihood",
                    f"No particle that {self.problem.options.name} tried at "
                    f"{self.problem.series.place(step)} can lead to its smoothed states at the "
                    "next row. Use more particles, or ffbsi.",
                )
            weights[: self.count] = found[: self.count] / found.max()
            later[:] = self.forward.particles_at(step)
            record(later, weights, self.count, histogram, marginals[step])
        return common.filter_output(self.forward) | {"marginals": marginals}

    def steps_back(self, forward: ForwardPass, use: int) -> Iterator[int]:
        stream = new_stream(self.problem.seed, use, self.replicate)
        return chain.from_iterable(map(reversed, stretches(forward, stream, self.progress)))

    def last(self, step: int) -> Floats:
        return self.filtered(step)

    def earlier(self, step: int, later: Floats, later_weights: Floats) -> Floats:
        return self.mixer.mix(step, later, _log(later_weights)).weights

    def filtered(self, step: int) -> Floats:
        return np.exp(self.forward.particles_at(step)[-1, : self.count])

    def uniforms(self, count: int) -> Floats:
        out = workspace(count)
        fill_uniform(self.stream, out, count)
        return out[:count]

    def resampled(self, weights: Floats) -> Indices:
        """Systematically, so the indices come in order."""
        return _pick(weights, (np.arange(self.count) + self.uniforms(1)) / self.count)

    def uses(self, indices: Indices, weights: Floats | None = None) -> Floats:
        return np.bincount(indices, weights, self.count).astype(float)


class Tanizaki(Reweigher):
    """Pairs filter draws with smoothed draws from the next step, weighted f / predictive."""

    def earlier(self, step: int, later: Floats, later_weights: Floats) -> Floats:
        children = self.resampled(later_weights)
        parents = _pick(self.filtered(step), self.uniforms(self.count))
        log_predictive = self.mixer.mix(step, later, _log(self.uses(children))).log_predictive
        log_ratios = self.mixer.log_links(step, parents, later, children) - log_predictive[children]
        highest = log_ratios.max()
        return self.uses(parents, np.exp(log_ratios - (highest if highest > -np.inf else 0)))


class MetropolisMarginal(Reweigher):
    """One chain a step over the filter's particles, proposing by weight (Gao and Zhang, 2018).

    Particle i scores sum_j f(x_j | x_i) / predictive_j over the next step's chain. The paper
    leaves out the division, which draws the answer toward states that the filter expected.
    """

    accepted = 0

    def run(self) -> Arrays:
        output, moves = super().run(), (self.forward.steps - 1) * (self.count - 1)
        return output | ({"acceptance_rate": np.array([self.accepted / moves])} if moves else {})

    def last(self, step: int) -> Floats:
        return self.uses(self.resampled(self.filtered(step)))

    def earlier(self, step: int, later: Floats, later_weights: Floats) -> Floats:
        is_mended, filtered = not self.problem.options.as_published, self.filtered(step)
        log_masses = _log(later_weights)
        if not is_mended:
            log_masses += self._unlinked(step + 1, later, later_weights > 0)
        target = self.mixer.mix(step, later, log_masses, is_mended).weights[: self.count]
        if not target.any():
            return target
        visits = _pick(filtered, self.uniforms(self.count))
        if is_mended:
            # The target's weights are at hand, so the chain can start with no burn-in.
            visits[:1] = _pick(target, self.uniforms(1))
        scores = np.divide(target, filtered, out=np.zeros(self.count), where=filtered > 0)
        self.accepted += _run_chain(visits, scores, self.uniforms(self.count))
        return self.uses(visits)

    def _unlinked(self, step: int, later: Floats, is_used: np.ndarray) -> Floats:
        """The part of log f that reads no earlier state. It cancels only in the mended form."""
        model = self.problem.model
        draws = [draw for draw in model.transition.draws if draw not in linking_draws(model)]
        density = total(draw.log_density for draw in draws)
        known = self.problem.known_at(step, self.forward.parameters)
        known.update(zip(slots("current", model.slot_count), later[:, : self.count], strict=False))
        values = np.where(is_used, evaluate([density], known)[density], 0.0)
        for index in np.flatnonzero(~(values < np.inf))[:1]:
            raise pair_error(self.forward, step, later[:, index], later[:, index], draws)
        return values


class TwoFilter(Reweigher):
    """Multiplies the filter by a backward information filter's estimate of p(y_t+1..T | x_t).

    That filter needs an artificial prior to make its target a distribution (Briers, Doucet and
    Maskell, 2010). Here it is the prediction of an independent pilot filter, whose particles
    are also the backward proposals, so that no model has to be run in reverse.
    """

    def last(self, step: int) -> Floats:
        self._pilot = Mixer(
            forward_pass(self.problem, steps_kept(self.problem)), self.progress.smoothed
        )
        self._pilot_steps = self.steps_back(self._pilot.forward, common.PILOT)
        self._information = self._pilot.forward.particles_at(next(self._pilot_steps)).copy()
        return self.filtered(step)

    def earlier(self, step: int, later: Floats, later_weights: Floats) -> Floats:
        next(self._pilot_steps)
        information, log_masses = self._information, self._information[-1]
        backward = self._pilot.mix(step, information, log_masses)
        without_prior = log_masses - backward.log_predictive
        weights = self.mixer.mix(step, information, without_prior, normalises=False).weights
        information[:-1] = self._pilot.forward.particles_at(step)[:-1]
        information[-1] = _log(backward.weights)
        return weights


def _log(weights: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(weights)


def _pick(weights: Floats, shares: Floats) -> Indices:
    cumulative = np.cumsum(weights)
    targets = np.minimum(shares, 1 - 2.0**-52) * cumulative[-1]
    return np.searchsorted(cumulative, targets, side="right").astype(np.int32)


@compiled
def _run_chain(visits: Indices, scores: Floats, uniforms: Floats) -> int:
    """`visits` holds the start and the proposals, and becomes the chain. Counts those accepted."""
    accepted = 0
    for move in range(1, len(visits)):
        if uniforms[move] * scores[visits[move - 1]] < scores[visits[move]]:
            accepted += 1
        else:
            visits[move] = visits[move - 1]
    return accepted
