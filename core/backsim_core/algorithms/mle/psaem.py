"""Particle stochastic approximation EM (Lindsten and Schön, 2013, Algorithm 21).

Each iteration draws one path by conditional SMC with ancestor sampling, blends its log density
into a running Q, and maximises that. It converges to a stationary point of the likelihood with
any fixed number of particles, at O(N T) an iteration.

Q is kept exactly where there are sufficient statistics. Elsewhere each path's density is replaced
by its quadratic expansion about the iterate that drew it. The blend is then a quadratic too, with
its peak at the last iterate, so its Hessian is all that need be kept.
"""

from collections.abc import Iterator

import numpy as np

from backsim_core.algorithms.mcmc.particle_gibbs import ConditionalSmc
from backsim_core.algorithms.mle.complete_data import CompleteData, Recursive, sufficient_statistics
from backsim_core.algorithms.mle.newton import newton_step
from backsim_core.algorithms.mle.path_sums import Paths, whole_paths
from backsim_core.algorithms.mle.regularity import moved_states
from backsim_core.algorithms.mle.surface import ParticleSurface, Smoother
from backsim_core.algorithms.mle.widths import axis_widths
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point
from backsim_core.protocol.checkpoints import Arrays

_FULL_STEPS = 100


def gain(iteration: int) -> float:
    return float((1 + max(0, iteration - _FULL_STEPS) / 20) ** -0.7)


def psaem(
    surface: ParticleSurface, point: Point, memory: Arrays, iterations: range, particles: int
) -> Iterator[Floats]:
    scale, complete = surface.scale, surface.complete
    if moved_states(surface.problem):
        complete = Recursive(scale, surface.budget.check, axis_widths(surface, point))
    sweep = ConditionalSmc(surface.problem, particles, surface.proposal)
    writer, path = scale.writer(sweep.parameters), sweep.reference
    if not memory:
        memory["path"] = Smoother(surface, surface.particles).draw(point, 1).current[0]
    path[:], paths = memory["path"], whole_paths(path[None])
    statistics = sufficient_statistics(complete, point, paths)
    memory["path"], memory["has_statistics"] = path, np.array(statistics is not None)
    memory.pop("neg_hessian" if statistics else "sums", None)
    for iteration in iterations:
        # 1. Simulate: one sweep of conditional SMC, with the last path as its reference.
        writer.move_to(point)
        complete.follow(point, path)
        sweep.run(surface.stream, surface.budget, path)
        # 2. Blend that path's log density into Q, with step size `gain`, and 3. maximise Q.
        if statistics:
            sums = _blend(memory, "sums", statistics.of(paths), gain(iteration))
            point = statistics.maximum(point, sums, paths)
        elif gain(iteration) == 1:
            point = complete.maximum(point, paths, most_steps=3)
        else:
            point = _peak_of_quadratics(complete, point, paths, memory, gain(iteration))
        yield point


def _blend(memory: Arrays, name: str, fresh: Floats, share: float) -> Floats:
    if np.isfinite(fresh).all() or name not in memory:
        kept = memory[name] if name in memory and np.isfinite(memory[name]).all() else fresh
        memory[name] = kept + share * (fresh - kept)
    return memory[name]


def _peak_of_quadratics(
    complete: CompleteData, point: Point, paths: Paths, memory: Arrays, share: float
) -> Floats:
    _, gradient, neg_hessian = complete.expansion(point, paths)
    step = newton_step(_blend(memory, "neg_hessian", neg_hessian, share), share * gradient)
    for halvings in range(20):
        trial = complete.scale.moved(point, step / 2**halvings)
        if np.isfinite(complete.log_density(trial, paths)):
            return trial
    return point
