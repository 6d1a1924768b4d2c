"""The working arrays of a forward pass, run in pieces short enough to interrupt."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.filters import forward_loop as loop
from backsim_core.filters.failures import nan_error, zero_weight_error
from backsim_core.filters.forward_kernels import (
    Mode,
    Move,
    forward_kernels,
    one_row_later,
    simulated_columns,
)
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.model import Model, slots
from backsim_core.language.structure import linking_draws
from backsim_core.numerics.arrays import Floats, padded, workspace
from backsim_core.numerics.ir import WIDTH
from backsim_core.numerics.moments import STATISTICS, new_histogram
from backsim_core.numerics.resampling import new_urn
from backsim_core.numerics.streams import Stream

_TILE = 512
PIECE_SECONDS = 0.05


def bytes_per_step(model: Model, particles: int) -> int:
    return padded(particles) * (8 * (model.slot_count + len(model.observed) + 1) + 4)


def working_bytes(problem: Problem[Any], particles: int, history: int) -> int:
    """About what a `ForwardPass` allocates, with room for a result's lists of numbers."""
    model = problem.model
    per_row = 400 * (len(model.states) + 1) + 80 * (len(model.observed) + model.slot_count)
    return (
        bytes_per_step(model, particles) * (history + 1)
        + 60 * particles
        + per_row * problem.series.steps
    )


class ForwardPass:
    def __init__(
        self,
        problem: Problem[Any],
        mode: Mode,
        particles: int,
        ess_threshold: float,
        history: int = 2,
        keeps_lineage: bool = False,
        summarises: bool = False,
    ) -> None:
        """`history` is the number of steps whose particles are kept, and at least 2."""
        self.problem, self.mode, self.steps = problem, mode, problem.series.steps
        kernels = self._kernels = forward_kernels(problem.model, mode)
        lines = kernels.slot_count + 1
        self.parameters = problem.parameter_block()
        self.reference = workspace(kernels.slot_count, self.steps + WIDTH)
        table = workspace(len(kernels.table.entries), self.steps)
        self.use_parameters = kernels.table.fill.bind(
            self.steps, table, self.parameters, problem.series.table
        )
        """Call this after changing `parameters`."""
        self.use_parameters()
        self._program = loop.Program(
            _calling(kernels.first),
            _calling(kernels.later),
            kernels.ancestor.address if kernels.ancestor else 0,
            np.array(kernels.inherited, dtype=np.int32),
            table,
            self.reference,
        )
        shocks = max(move.normals + move.uniforms for move in (kernels.first, kernels.later))
        statistics = STATISTICS * len(problem.model.states) * summarises
        self.cloud = loop.Cloud(
            size=particles,
            ess_threshold=float(ess_threshold),
            particles=workspace(max(history, 2), lines, particles),
            ancestors=workspace(history if keeps_lineage else 1, particles + 1, dtype=np.int32),
            parents=workspace(lines, particles),
            weights=workspace(particles),
            noise=workspace(shocks, min(particles, _TILE)),
            scratch=workspace(1, particles),
            urn=new_urn(particles),
            histogram=new_histogram(particles if summarises else 1),
            records=np.zeros((self.steps, loop.FIRST_STATISTIC + statistics)),
        )
        self._piece = max(1, 200_000 // padded(particles))

    def run(self, stream: Stream, start: int = 0, stop: int | None = None) -> Iterator[int]:
        """Yield the step reached after each piece. The clock sizes pieces, and nothing else."""
        stop = self.steps if stop is None else stop
        while start < stop:
            began, wanted = time.perf_counter(), min(stop, start + self._piece)
            status, reached = loop.run_steps(self._program, self.cloud, stream, start, wanted)
            if status != loop.OK:
                raise self._failure(status, reached)
            pace = (reached - start) / max(time.perf_counter() - began, 1e-6)
            self._piece = max(1, min(2 * self._piece, int(pace * PIECE_SECONDS)))
            start = reached
            yield reached

    @property
    def log_likelihood(self) -> float:
        return float(self.cloud.records[-1, loop.LOG_LIKELIHOOD])

    def particles_at(self, step: int) -> Floats:
        return self.cloud.particles[step % len(self.cloud.particles)]

    def checkpoint(self, stream: Stream, step: int) -> Arrays:
        """What it takes, beside the records so far, to go on from `step`."""
        return {
            "step": np.array(step),
            "stream": stream.copy(),
            "particles": self.particles_at(step - 1).copy(),
        }

    def restore(self, state: Arrays) -> tuple[Stream, int]:
        step = int(state["step"])
        self.particles_at(step - 1)[:] = state["particles"]
        return state["stream"].copy(), step

    def _failure(self, status: int, step: int) -> JobError:
        problem, model, cloud = self.problem, self.problem.model, self.cloud
        in_link = status in (loop.NAN_IN_LINK, loop.NO_PARENT)
        resampled = cloud.records[step, loop.RESAMPLED]
        current = self.reference[:, step, None] if in_link else self.particles_at(step)
        parents = cloud.parents if resampled else self.particles_at(step - 1) if step else current
        current, parents = current[:, : cloud.size], parents[:, : cloud.size]
        known = problem.known_at(step, self.parameters)
        simulated = simulated_columns(model, self.mode)
        known.update(zip([*slots("current", model.slot_count), *simulated], current, strict=False))
        earlier = map(one_row_later, simulated if step else [])
        known.update(zip([*slots("previous", model.slot_count), *earlier], parents, strict=False))
        if status == loop.ALL_WEIGHTS_ZERO:
            return zero_weight_error(problem, step, known)
        if in_link:
            index = int(np.argmax(np.isnan(cloud.scratch[0, : cloud.size])))
            return nan_error(problem, step, known, index, linking_draws(model))
        index = int(np.argmax(np.isnan(current).any(axis=0)))
        weighed = () if self.mode is Mode.SIMULATE else model.observation.draws
        return nan_error(problem, step, known, index, weighed)


def _calling(move: Move) -> tuple[int, int, int]:
    return move.kernel.address, move.normals, move.uniforms
