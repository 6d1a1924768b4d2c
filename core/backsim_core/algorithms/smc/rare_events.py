"""Find whether the data call for events too rare for a filter to meet by chance.

A filter that never draws the event shows no sign of having missed it. This one draws from a
defensive mixture (Hesterberg, 1995) in which rare outcomes are common. Each particle carries the
importance weight of its recent ones apart from its own weight, so that resampling does not remove
it before the later rows have spoken.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Annotated, NamedTuple

import numpy as np
from scipy import special

from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.forward_kernels import ForwardKernels, assemble
from backsim_core.algorithms.smc.forward_loop import ESS
from backsim_core.algorithms.smc.forward_pass import FilterSettings, ForwardPass
from backsim_core.errors import JobError
from backsim_core.ir.expressions import ZERO, Expr, exp, is_nan, log, minimum, total, where
from backsim_core.model.distributions.entry import Noise
from backsim_core.model.looping import MOST_PROBED_DRAWS
from backsim_core.model.model import Block, Draw, Model, joint_log_density, slots
from backsim_core.model.unrolling import unroll
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.shapes import PerParticle
from backsim_core.numerics.streams import Stream

_RARE = 0.01
"""Any filter of a usual size meets outcomes with more chance than this."""
_OFTEN = 100
"""An event must be drawn this often, since few of those draws will also be of the right size."""
_WIDENED_AT_ONCE, _LEAST_MEMORY = 160, 20
"""The particles that should take a widened draw at each step, and the fewest steps for which an
event counts as recent. Their product is the filter's size, so a larger one remembers for longer."""
MATTERS = 0.01
"""A share of the distribution that, left out, can move a mean by several errors."""
_LEAST_PARTICLES, _MOST_PARTICLES, _WORK = 1024, 16_384, 2_000_000
_MOST_LOOKS, _LEAST_ESS = 200, 10
_CHANCES = 2.0 ** -np.arange(0.5, 64)


class RareEvents(NamedTuple):
    steps: Annotated[Indices, "look"]
    shares: Annotated[Floats, "look chance"]
    """Of the filtering distribution whose rarest recent draw had about each of the `_CHANCES`."""

    def missed_by(self, draws: float) -> Annotated[Floats, "look"]:
        """The share that rests on events which so many draws at each step would seldom meet."""
        return self.shares @ (draws * _CHANCES < _OFTEN)

    def draws_needed(self, missed: float) -> float:
        """The fewest at each step that miss no more than this share."""
        rarer = self.shares[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0, initial=0)
        return float(_OFTEN / _CHANCES[rarer > missed].min(initial=math.inf))


def can_have_rare_events(model: Model) -> bool:
    counts = [len(_candidates(block)) for block in (model.initial, model.transition)]
    return 0 < max(counts) <= MOST_PROBED_DRAWS


def find_rare_events(
    problem: Problem, stream: Stream, check: Callable[[], None] = lambda: None
) -> RareEvents:
    """At fixed parameters. A filter that fails ends the search, and keeps what it has found."""
    steps = problem.series.steps
    count = max(_LEAST_PARTICLES, min(_MOST_PARTICLES, _WORK // steps))
    memory = _LEAST_MEMORY * max(1, min(count // _WIDENED_AT_ONCE, steps) // _LEAST_MEMORY)
    forward = ForwardPass(
        replace(problem, drops_undefined=True),
        FilterSettings(count),
        kernels=_kernels(problem.model, memory),
    )
    stride = min(1 + steps // _MOST_LOOKS, _LEAST_MEMORY // 2)
    looks, shares = [], []
    with suppress(JobError):
        for start in range(0, steps, stride):
            for reached in forward.run(stream, start, min(start + stride, steps)):  # noqa: B007
                check()
            if forward.cloud.records[reached - 1, ESS] >= _LEAST_ESS:
                particles = forward.particles_at(reached - 1)[:, :count]
                looks.append(reached - 1)
                shares.append(_shares_by_chance(particles[-1] + particles[-4], particles[-3]))
    return RareEvents(np.array(looks, np.int32), np.reshape(shares, (len(looks), len(_CHANCES))))


def _shares_by_chance(
    log_weights: PerParticle, log_chances: PerParticle
) -> Annotated[Floats, "chance"]:
    weights, had_one = special.softmax(log_weights), log_chances < 0
    halvings = -log_chances[had_one] / math.log(2)
    return np.bincount(
        np.minimum(halvings, len(_CHANCES) - 1).astype(int), weights[had_one], len(_CHANCES)
    ).astype(float)


def _candidates(block: Block) -> list[Draw]:
    """The draws that have outcomes which widening makes more common."""
    return [
        draw
        for draw in block.draws
        if draw.distribution.widened and draw.widened(Noise()).inputs != draw.inputs
    ]


@lru_cache(maxsize=64)
def _kernels(model: Model, memory: int) -> ForwardKernels:
    return assemble(
        model, _move(model, memory, is_first=True), _move(model, memory, is_first=False)
    )


def _move(model: Model, memory: int, is_first: bool) -> tuple[list[Expr], Noise]:
    """Three more slots are for the recent events: their log weight, the log chance of the rarest,
    and the steps since the last."""
    noise, log_ratios, log_chances = Noise(), [], []
    candidates = {
        draw.values[0] for draw in _candidates(model.initial if is_first else model.transition)
    }

    def choose(draw: Draw, _: int) -> Sequence[Expr]:
        if draw.values[0] not in candidates:
            return draw.sample(noise)
        wide, defence = draw.widened(noise), 1 / (memory * len(candidates))

        def rarity(values: Sequence[Expr]) -> tuple[Expr, Expr]:
            odds = draw.at(values).log_density - wide.at(values).log_density
            return ~is_nan(odds) & (odds < math.log(_RARE)) & (odds > -math.inf), odds

        usual, rare = draw.sample(noise), wide.sample(noise)
        is_taken = rarity(rare)[0] & (noise.uniform() < defence)
        values = [where(is_taken, *pair) for pair in zip(rare, usual, strict=True)]
        # The weight is that of the mixture, whichever of its parts made the draw.
        is_rare, log_chance = rarity(values)
        log_ratios.append(where(is_rare, log_chance - log(defence + exp(log_chance)), 0))
        log_chances.append(where(is_rare, log_chance, 0))
        return values

    [row] = unroll(model, is_first, choose)
    *before, age = [ZERO] * 3 if is_first else slots("previous", model.slot_count + 3)[-3:]
    log_ratio, rarest = (where(age < memory, slot, 0) for slot in before)
    fresh = total(log_ratios)
    recent = [log_ratio + fresh, reduce(minimum, log_chances, rarest), where(fresh < 0, 0, age + 1)]
    return [*row.slots, *recent, joint_log_density(row.observations)], noise
