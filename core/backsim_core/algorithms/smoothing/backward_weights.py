"""Weigh every filter particle against every later state: O(N^2) time in O(N) memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backsim_core.algorithms.failures import first_nan
from backsim_core.algorithms.smc.backward_kernels import Program, backward_kernels
from backsim_core.algorithms.smc.forward_pass import ForwardPass
from backsim_core.algorithms.smoothing.history import WORK_AT_ONCE
from backsim_core.numerics import lanes, resampling
from backsim_core.numerics.arrays import Floats, padded, workspace
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.shapes import Particles, PerParticle
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, new_stream


class Mixture(NamedTuple):
    weights: Floats
    """Of each parent, up to a factor."""
    log_predictive: Floats
    """For each later state j of some mass, log sum_i w_i f(x_j | x_i), up to a constant."""


class _Space(NamedTuple):
    size: int
    features: Floats
    log_weights: Floats
    weights: Floats
    log_scale: Floats
    """The highest log mass so far, by which the mixture's weights are divided."""


class BackwardWeights:
    def __init__(self, forward: ForwardPass, report: Callable[[float], None]) -> None:
        """`report` is called often, with the share done of the rows."""
        self.forward, self._report, count = forward, report, forward.cloud.size
        self._kernels = backward_kernels(forward.problem.model)
        self._program = self._kernels.program(forward.filled(self._kernels.table))
        features = workspace(self._kernels.feature_count + 1, count)
        self._space = _Space(count, features, workspace(1, count), workspace(count), np.zeros(1))
        # These kernels draw nothing.
        self._stream = new_stream(0)

    def mix(
        self, step: int, later: Particles, log_masses: PerParticle, normalises: bool = True
    ) -> Mixture:
        """Give parent i at `step` the weight sum_j mass_j w_i f(x_j | x_i) / predictive_j.

        Unless it `normalises`, nothing is divided by the predictive density.
        """
        space, particles = self._space, self.forward.particles_at(step)
        mixture = Mixture(workspace(space.size), workspace(space.size))
        space.log_scale[0] = -math.inf
        piece = 1 + WORK_AT_ONCE // padded(space.size)
        wanted = np.flatnonzero(log_masses[: space.size] > -math.inf)
        for start in range(0, len(wanted), piece):
            stuck = _mix(
                self._program, step, particles, later, log_masses, wanted[start : start + piece],
                normalises, space, mixture, self._stream,
            )  # fmt: skip
            if stuck >= 0:
                parent = particles[:, first_nan(space.log_weights, space.size)]
                raise self.forward.pair_error(step + 1, parent, later[:, stuck])
            self._report(1 - (step + 1 - start / len(wanted)) / self.forward.steps)
        return mixture


@compiled
def _mix(
    program: Program,
    step: int,
    particles: Particles,
    later: Particles,
    log_masses: PerParticle,
    children: np.ndarray,
    normalises: bool,
    space: _Space,
    mixture: Mixture,
    stream: Stream,
) -> int:
    """Returns -1, or a later state whose weights are NaN or cannot be normalised."""
    count, row, out = space.size, at(program.table, step + 1), mixture.weights
    run_kernel(program.features, 0, count, stream, (at(space.features, 0), row, at(particles, 0)))
    for child in children:
        sources = row, at(space.features, 0), at(later, child), at(particles, 0)
        if run_kernel(program.exhaustive, 0, count, stream, (at(space.log_weights, 0), *sources)):
            return child
        highest = resampling.extremes(space.log_weights[0], count)[1]
        if highest == -math.inf and not normalises:
            continue
        if not math.isfinite(highest):
            return child
        total = resampling.exponentiate(space.log_weights[0], count, highest, space.weights)[0]
        mixture.log_predictive[child] = highest + math.log(total)
        log_mass = log_masses[child] + (0.0 if normalises else mixture.log_predictive[child])
        log_scale = max(space.log_scale[0], log_mass)
        kept, added = (
            math.exp(space.log_scale[0] - log_scale),
            math.exp(log_mass - log_scale) / total,
        )
        space.log_scale[0] = log_scale
        for start in range(0, count, WIDTH):
            mixed = kept * lanes.load(out, start) + added * lanes.load(space.weights, start)
            lanes.store(out, start, mixed)
    return -1
