"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries its own parameters, which take a random walk along the rows and are
resampled with its states. As the walk cools, the swarm closes on a peak of the likelihood. It
needs only draws of the states and the observations' densities, and costs O(N T) an iteration.
"""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from backsim_core.filters.forward_kernels import ForwardKernels, Mode, compile_move
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.proposals import Mover
from backsim_core.fitting.options import ParticleFitOptions
from backsim_core.fitting.scale import Scale
from backsim_core.fitting.search import axis_widths
from backsim_core.fitting.surface import Surface
from backsim_core.jobs.method import Count, Real
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.distributions.entry import Noise
from backsim_core.language.expressions import (
    ZERO,
    every,
    is_nan,
    leaves,
    maximum,
    minimum,
    substitute,
    where,
)
from backsim_core.language.kernel import shared, varying
from backsim_core.language.model import slots
from backsim_core.language.row_table import RowTable
from backsim_core.numerics.arrays import Floats
from backsim_core.smoothers.common import example

_FIRST_WALK = 2.0
"""The standard deviation of the walk over all the rows, in widths of the likelihood."""


class If2(ParticleFitOptions):
    """Maximum likelihood by iterated filtering, which needs no transition density."""

    model_config = example(name="if2", particles=2000, starts=8)
    name: Literal["if2"] = "if2"
    particles: Annotated[Count, Field(ge=2)] = Field(default=1000, description="In the swarm.")
    iterations: Count = Field(default=300, description="The most for each start.")
    cooling: Annotated[Real, Field(gt=0, le=1)] = Field(
        default=0.3, description="What is left of the random walk's size after 50 iterations."
    )
    first_stage: ClassVar[int] = 10

    def climb(
        self, surface: Surface, point: Floats, memory: Arrays, numbers: range
    ) -> Iterator[Floats]:
        problem, count = surface.problem, self.particles
        kernels = swarm_kernels(surface.scale)
        forward = ForwardPass(problem, Mode.FILTER, count, 0.5, kernels=kernels)
        writer, own = surface.scale.writer(forward.parameters), slice(-1 - len(point), -1)
        widths = memory["widths"] = axis_widths(surface, point, memory.get("widths"))
        # Half of the walk comes before the first row, which is all that an initial value gets.
        shares = np.full(forward.reference.shape[1], math.sqrt(0.5 / forward.steps))
        shares[0] = math.sqrt(0.5)
        swarm = memory.get("swarm", np.tile(point[:, None], count))
        for iteration in numbers:
            size = _FIRST_WALK * self.cooling ** ((iteration - 1) / 50)
            forward.reference[own.start + 1 :] = size * np.outer(widths, shares)
            forward.particles_at(-1)[own, :count] = swarm
            writer.move_to(point)
            for _ in forward.run(surface.stream):
                surface.budget.check()
            last = forward.particles_at(forward.steps - 1)[:, :count]
            weights = np.exp(last[-1] - last[-1].max())
            chosen = surface.random.choice(count, count, p=weights / weights.sum())
            swarm = memory["swarm"] = last[own, chosen]
            point = swarm.mean(axis=1)
            yield point


def swarm_kernels(scale: Scale) -> ForwardKernels:
    """The coordinates are further slots, and the reference holds the size of each one's step."""
    model, size = scale.problem.model, len(scale.axes)
    count = model.slot_count + size
    previous, sizes = slots("previous", count + 1), slots("reference", count)
    moves = []
    for is_first in (True, False):
        mover = Mover(model, Noise(), is_first)
        drawn, log_weight = mover.move(scale.problem.options.proposal)
        walked = [
            minimum(maximum(before + step * mover.noise.normal(), -end), end)
            for before, step, end in zip(
                previous[-1 - size : -1], sizes[-size:], scale.farthest.tolist(), strict=True
            )
        ]
        values = substitute(scale.values, dict(zip(scale.axes, walked, strict=True)))
        own = dict(zip(model.parameter_leaves, values, strict=True))
        *drawn, log_weight = outputs = substitute([*drawn, log_weight], own)
        # A particle whose parameters leave the model undefined dies, and the rest go on.
        lives = every(~is_nan(node) for node in outputs) & (log_weight < math.inf)
        log_weight = where(lives, log_weight, -math.inf) + (ZERO if is_first else previous[-1])
        moves.append(([*(where(lives, x, 0) for x in drawn), *walked, log_weight], mover.noise))
    table = RowTable(model, [node for outputs, _ in moves for node in outputs])
    sources = table.source, varying(previous), shared(sizes)
    inherited = [node.key for node in leaves(moves[1][0], "previous") if node.key < count]
    first, later = (compile_move(outputs, noise, *sources) for outputs, noise in moves)
    return ForwardKernels(count, inherited, table, first, later)
