"""The log-likelihood as a function of the coordinates: exact, or from a particle filter."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.exact.kalman import state_statistics
from backsim_core.exact.kalman_pass import Kalman, operations_per_step
from backsim_core.filters.forward_kernels import Mode, forward_kernels
from backsim_core.filters.forward_loop import ESS
from backsim_core.filters.forward_pass import ForwardPass, bytes_per_step
from backsim_core.fitting.complete_data import CompleteData
from backsim_core.fitting.path_sums import Paths, whole_paths
from backsim_core.fitting.scale import Scale
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays, Budget
from backsim_core.jobs.summaries import statistics_of
from backsim_core.language.structure import no_transition_density
from backsim_core.numerics.arrays import Floats, padded, workspace
from backsim_core.numerics.streams import Stream
from backsim_core.smoothers.backward_pass import UNLIMITED, ExactWalker
from backsim_core.smoothers.history import Progress, steps_kept
from backsim_core.smoothers.walk import Walker

LEAST_PARTICLES, FINAL_PASSES, DRAWN_NUMBERS = 256, 16, 4_000_000
PASS_WORK, _CALL_WORK, _MEAN_WORK = 3e7, 5e4, 4e8
"""The most for one pass, the least for any, and the most for one `mean_height`."""
_MOST_PARTICLES, _HISTORY_BYTES = 50_000, 300 * 2**20
_VARIANCE, _PILOT_RUNS = 0.3, 10
_FINAL_PARTICLES, _FINAL_PATHS = 2048, 1024


class Surface:
    noise = 0.0
    """The standard deviation of one `height`."""
    is_exact = True
    cost: float
    """The `work` of one `height`."""

    def __init__(self, scale: Scale, stream: Stream, budget: Budget) -> None:
        self.scale, self.problem, self.stream, self.budget = scale, scale.problem, stream, budget
        self.random = np.random.default_rng(stream)
        self.work = 0.0
        """Done so far, in units of about one normal draw or one density."""
        self.failure: JobError | None = None

    @cached_property
    def complete(self) -> CompleteData:
        return CompleteData(self.scale, self.budget.check)

    @property
    def has_run_out_of_digits(self) -> bool:
        """Whether the last failure was of arithmetic, and says nothing of the likelihood."""
        return self.failure is not None and self.failure.code == "overflow"

    def height(self, point: Floats) -> float:
        """Minus infinity where the data are impossible or the model is undefined."""
        self.budget.check()
        try:
            return self._evaluate(point)
        except JobError as error:
            self.failure = error
            return -math.inf

    def mean_height(self, point: Floats, error: float, floor: float = -math.inf) -> float:
        """To about this standard error, unless it is clearly below `floor`.

        The mean is of the likelihood itself, in which a filter that lost its way counts for little.
        """
        heights = [self.height(point)]
        while (spread := self.noise / len(heights) ** 0.5) > self.attainable(error):
            if _log_mean(heights) + 3 * spread <= floor:
                break
            heights.append(self.height(point))
        return _log_mean(heights)

    def attainable(self, error: float) -> float:
        """This error, or the least that `mean_height` can afford."""
        return max(error, self.noise / min(10, math.sqrt(_MEAN_WORK / self.cost)))

    def resize(self, particles: int, noise: float) -> None:
        """Go on as an earlier `calibrate` left things."""

    def calibrate(self, point: Floats, most_work: float) -> tuple[int, float]:
        """Make the noise near `point` small. Returns the particles and the noise."""
        return 0, 0.0

    def conclusion(self, point: Floats) -> Arrays:
        """Independent `estimates` of the log-likelihood, and the smoothed states' `statistics`."""
        raise NotImplementedError

    def _evaluate(self, point: Floats) -> float:
        raise NotImplementedError


class KalmanSurface(Surface):
    def __init__(self, scale: Scale, stream: Stream, budget: Budget) -> None:
        super().__init__(scale, stream, budget)
        self._kalman = Kalman(self.problem, report=lambda share: budget.check())
        self._writer = scale.writer(self._kalman.parameters)
        self.cost = _CALL_WORK + self.problem.series.steps * operations_per_step(self.problem) / 50

    def conclusion(self, point: Floats) -> Arrays:
        self._writer.move_to(point)
        estimate, states = self._kalman.filter(), len(self.problem.model.states)
        statistics = state_statistics(self._kalman.smoothed(), states)
        return {"estimates": np.array([estimate]), "statistics": statistics}

    def _evaluate(self, point: Floats) -> float:
        self.work += self.cost
        self._writer.move_to(point)
        height = self._kalman.log_likelihood()
        if not math.isfinite(height):
            raise self._kalman.failure()
        return height


class ParticleSurface(Surface):
    is_exact = False

    def __init__(self, scale: Scale, stream: Stream, budget: Budget) -> None:
        super().__init__(scale, stream, budget)
        self.resize(LEAST_PARTICLES, 1.0)

    def resize(self, particles: int, noise: float) -> None:
        self.particles, self.noise = particles, noise
        self._filter = Smoother(self, particles, history=2)
        self.cost = _CALL_WORK + particles * particle_cost(self.problem)

    def calibrate(self, point: Floats, most_work: float) -> tuple[int, float]:
        most = most_particles(self.problem, most_work)
        for _ in range(4):
            heights = np.array([self.height(point) for _ in range(_PILOT_RUNS)])
            variance = heights.var(ddof=1) if np.isfinite(heights).all() else 10.0
            wanted = self.particles * min(max(variance / _VARIANCE, 0.25), 16)
            particles = padded(math.ceil(min(most, max(LEAST_PARTICLES, wanted))))
            growth = particles / self.particles
            self.resize(particles, math.sqrt(variance / growth))
            if 0.4 < growth < 2.5:
                break
        return self.particles, self.noise

    def conclusion(self, point: Floats) -> Arrays:
        states, steps = len(self.problem.model.states), self.problem.series.steps
        in_all = min(_FINAL_PATHS, DRAWN_NUMBERS // (steps * self.problem.model.slot_count))
        ample = min(_FINAL_PARTICLES, most_particles(self.problem, PASS_WORK / 10))
        smoother = Smoother(self, max(self.particles, ample))
        paths, estimates, ess = [], [], np.zeros(steps)
        for _ in range(FINAL_PASSES):
            drawn = smoother.draw(point, max(1, in_all // FINAL_PASSES))
            paths.append(drawn.current[:, :states, :steps].T.copy())
            estimates.append(smoother.forward.log_likelihood)
            ess += smoother.forward.cloud.records[:, ESS] / FINAL_PASSES
        joined = np.concatenate(paths, axis=-1)
        found = {"statistics": statistics_of(joined), "paths": joined, "ess": ess}
        return found | {"estimates": np.array(estimates)}

    def _evaluate(self, point: Floats) -> float:
        forward = self._filter.at(point)
        for _ in forward.run(self.stream):
            self.budget.check()
        return forward.log_likelihood


class Smoother:
    """Smoothed paths by backward simulation, or by lineage where there is no transition density."""

    def __init__(self, surface: Surface, particles: int, history: int | None = None) -> None:
        problem = surface.problem
        self._surface, self._by_lineage = surface, bool(no_transition_density(problem.model))
        kernels = forward_kernels(problem.model, Mode.FILTER, problem.options.proposal)
        history = history or steps_kept(problem, particles)
        self.forward = ForwardPass(
            problem, Mode.FILTER, particles, 0.5, history, self._by_lineage, kernels=kernels
        )
        self._writer = surface.scale.writer(self.forward.parameters)
        self._cost = particle_cost(problem)

    def at(self, point: Floats) -> ForwardPass:
        self._surface.work += _CALL_WORK + self._cost * self.forward.cloud.size
        self._writer.move_to(point)
        self.forward.use_parameters()
        return self.forward

    def draw(self, point: Floats, count: int) -> Paths:
        surface, forward = self._surface, self.at(point)
        lines, steps = surface.problem.model.slot_count, forward.steps
        surface.work += 4 * (_CALL_WORK + self._cost * count)
        walker = (
            Walker(forward, count)
            if self._by_lineage
            else ExactWalker(forward, count, UNLIMITED, adapts=True)
        )
        walker.walk = walker.walk._replace(paths=workspace(steps, lines, count))
        # A long pass is replayed from its own stream, which the backward draws must not share.
        backward = surface.random.integers(2**64, size=surface.stream.shape, dtype=np.uint64)
        walker.run(surface.stream, backward, Progress(lambda share: surface.budget.check(), 0.5))
        paths = workspace(count, lines, surface.problem.series.table.shape[1])
        paths[..., :steps] = walker.walk.paths[..., :count].T
        return whole_paths(paths)


def _log_mean(heights: list[float]) -> float:
    return float(np.logaddexp.reduce(heights)) - math.log(len(heights))


def particle_cost(problem: Problem[Any]) -> float:
    """The work of filtering one particle through all the rows."""
    model = problem.model
    counts = sum(len(draw.values) for draw in model.transition.draws if draw.distribution.discrete)
    return problem.series.steps * (model.slot_count + len(model.observed) + 3 * counts)


def most_particles(problem: Problem[Any], work: float = PASS_WORK) -> int:
    """For the filter that judges the estimates."""
    steps = problem.series.steps
    held = _HISTORY_BYTES * 16 // (steps * bytes_per_step(problem.model, 16))
    return max(LEAST_PARTICLES, min(_MOST_PARTICLES, int(work / particle_cost(problem)), held))


def most_paths(problem: Problem[Any]) -> int:
    """That are held at once."""
    return max(1, DRAWN_NUMBERS // (problem.series.table.shape[1] * problem.model.slot_count))
