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
    """The step size. Whole steps at first forget the start quickly. After that, any power between
    -1 and -1/2 makes the steps sum to infinity and their squares not, as convergence needs."""
    return float((1 + max(0, iteration - _FULL_STEPS) / 20) ** -0.7)


def psaem(
    surface: ParticleSurface, point: Point, saved: Arrays, iterations: range, particles: int
) -> Iterator[Floats]:
    """Yield the iterates. `saved` holds the last path and Q from one call to the next."""
    scale, complete = surface.scale, surface.complete
    # Where '=' passes a parameter on from row to row, the states must follow its changes.
    if moved_states(surface.problem):
        complete = Recursive(scale, surface.budget.check, axis_widths(surface, point))
    sweep = ConditionalSmc(surface.problem, particles, surface.proposal)
    transform, path = scale.transform(sweep.parameters), sweep.reference
    # The first reference path comes from an ordinary particle smoother.
    if not saved:
        saved["path"] = Smoother(surface, surface.particles).draw(point, 1).current[0]
    path[:], paths = saved["path"], whole_paths(path[None])
    # Q is kept as sums of sufficient statistics, or failing those as a Hessian.
    statistics = sufficient_statistics(complete, point, paths)
    saved["path"], saved["has_statistics"] = path, np.array(statistics is not None)
    saved.pop("neg_hessian" if statistics else "sums", None)
    for iteration in iterations:
        # 1. Simulate: one sweep of conditional SMC, with the last path as its reference.
        transform.move_to(point)
        complete.follow(point, path)
        sweep.run(surface.stream, surface.budget, path)
        # 2. Blend that path's log density into Q, with step size `gain`, and 3. maximise Q.
        if statistics:
            sums = _blend(saved, "sums", statistics.of(paths), gain(iteration))
            point = statistics.maximum(point, sums, paths)
        elif gain(iteration) == 1:
            point = complete.maximum(point, paths, most_steps=3)
        else:
            point = _peak_of_quadratics(complete, point, paths, saved, gain(iteration))
        yield point


def _blend(saved: Arrays, name: str, fresh: Floats, share: float) -> Floats:
    if np.isfinite(fresh).all() or name not in saved:
        kept = saved[name] if name in saved and np.isfinite(saved[name]).all() else fresh
        saved[name] = kept + share * (fresh - kept)
    return saved[name]


def _peak_of_quadratics(
    complete: CompleteData, point: Point, paths: Paths, saved: Arrays, share: float
) -> Floats:
    _, gradient, neg_hessian = complete.expansion(point, paths)
    step = newton_step(_blend(saved, "neg_hessian", neg_hessian, share), share * gradient)
    for halvings in range(20):
        trial = complete.scale.moved(point, step / 2**halvings)
        if np.isfinite(complete.log_density(trial, paths)):
            return trial
    return point
