"""Draw observations many times over, with every input free to differ between the draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from backsim_core.codegen.kernel import compile_kernel
from backsim_core.codegen.sources import varying
from backsim_core.ir.derivatives import degrees
from backsim_core.ir.expressions import Expr, in_order, substitute, where
from backsim_core.model.distributions.entry import Noise
from backsim_core.model.model import Model, column, slots
from backsim_core.model.unrolling import draw_observations, drawing_from, unroll
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.streams import Stream, fill_normal, fill_uniform


@dataclass(frozen=True)
class Replicator:
    outputs: list[Expr]
    """One for each observed column."""
    noise: Noise

    def is_linear_gaussian(self, model: Model) -> bool:
        inputs = {*slots("previous", model.carried), *self.noise.normals}
        is_normal = not any(output.kinds & {"uniform", "variate"} for output in self.outputs)
        return is_normal and max(degrees(self.outputs, inputs)) <= 1

    def draw(self, known: Mapping[Expr, Any], shape: tuple[int, ...], stream: Stream) -> Floats:
        """By column and then `shape`, to which the `known` values are broadcast."""
        leaves = [node for node in in_order(self.outputs) if node.kinds and not node.operands]
        count = int(np.prod(shape))
        source, out = workspace(len(leaves), count), workspace(len(self.outputs), count)
        for line, node in zip(source, leaves, strict=True):
            if node in known:
                line[:count].reshape(shape)[:] = known[node]
            else:
                {"normal": fill_normal, "uniform": fill_uniform}[node.op](stream, line, count)
        compile_kernel(self.outputs, varying(leaves)).bind(count, out, source, stream=stream)()
        return out[:, :count].reshape(-1, *shape)


@lru_cache(maxsize=64)
def one_step_ahead(model: Model, is_first: bool) -> Replicator:
    """A row's observations from the carried slots of the row before."""
    noise = Noise()
    [row] = unroll(model, is_first, drawing_from(noise))
    seen = draw_observations(row, noise)
    return Replicator([seen[column(name)] for name in model.observed], noise)


@lru_cache(maxsize=64)
def given_the_states(model: Model) -> Replicator:
    """A replicate of each value that was seen, and of each missing one given those that were."""
    noise, drawn = Noise(), {}
    completed: dict[Expr, Expr] = {}
    for draw in model.observation.draws:
        fresh = draw.given_that(completed).sample(noise)
        filled = fresh
        if draw.distribution.complete:
            filled = substitute(
                draw.distribution.complete(noise, draw.values, draw.present, *draw.arguments),
                completed,
            )
        for value, present, replicate, missing in zip(
            draw.values, draw.present, fresh, filled, strict=True
        ):
            drawn[value] = replicate if missing is replicate else where(present, replicate, missing)
            completed[value] = where(present, value, missing)
    return Replicator([drawn[column(name)] for name in model.observed], noise)
