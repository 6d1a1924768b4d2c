"""The parameter step of a Gibbs sampler: it works for any prior, and adapts only in warm-up."""

from collections.abc import Sequence

import numpy as np

from backsim_core.algorithms.failures import nan_error
from backsim_core.algorithms.mcmc import slice_loop as loop
from backsim_core.algorithms.mcmc.parameter_kernels import parameter_kernels
from backsim_core.algorithms.mcmc.path_target import Target, log_target
from backsim_core.algorithms.problem import Problem
from backsim_core.errors import JobError
from backsim_core.model.blame import blame
from backsim_core.model.conjugacy import conjugate_family
from backsim_core.model.model import slots
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.shapes import ParameterBlock, Path, Point
from backsim_core.numerics.streams import Stream
from backsim_core.protocol.checkpoints import Arrays

# A direction is worth its own slices when it is this much flatter than the axes.
_RIDGE = 0.5


class ParameterStep:
    """Moves along each axis, and along the ridges that warm-up finds between them."""

    def __init__(
        self,
        problem: Problem,
        parameters: ParameterBlock,
        reference: Path,
        moving: Sequence[str] | None = None,
    ) -> None:
        """Each update writes the new `parameters`, and the `path` under them to `reference`."""
        self._problem = problem
        kernels = self._kernels = parameter_kernels(problem.model, problem.free)
        size, steps = len(problem.free), problem.series.steps
        moving = problem.free if moving is None else moving
        self.path = np.zeros_like(reference) if kernels.completions else reference
        self.point = np.zeros(size)
        axes = np.array([problem.free.index(name) for name in moving], dtype=np.int32)
        families = np.array([conjugate_family(problem.model, name) for name in moving], np.int32)
        self._moves = loop.Moves(
            np.eye(size)[axes], np.ones(len(axes)), axes, families, np.zeros(len(axes))
        )
        self._scores = np.zeros((len(axes), len(axes)))
        first, later = [kernel.address for kernel in kernels.completions] or (0, 0)
        self._target = Target(
            prior=kernels.prior.address,
            densities=(kernels.densities[0].address, kernels.densities[1].address),
            completions=(first, later),
            steps=steps,
            columns=problem.series.table,
            fixed=problem.parameter_block(),
            trial=workspace(size, 1),
            parameters=parameters,
            path=self.path,
            completed=reference,
            terms=workspace(1, reference.shape[1]),
            undefined=np.zeros(1 + size),
        )

    def start_at(self, point: Point) -> None:
        self.point[:] = point
        self._moves.anchors[:] = point[self._moves.axes]

    def evaluate(self, stream: Stream) -> float:
        """The log target at `point`, which also writes the parameters and the reference."""
        self._target.trial[:, 0] = self.point
        return log_target(self._target, stream)

    def update(self, stream: Stream, adapt: bool) -> None:
        if adapt and len(self._scores) > 1:
            score = np.zeros(len(self._scores))
            loop.score(self._target, stream, self.point, self._moves, score)
            with np.errstate(over="ignore", invalid="ignore"):
                self._scores += np.outer(score, score)
        if not loop.update(self._target, stream, self.point, self._moves, adapt):
            raise self._failure()
        if adapt:
            # Trials are wild while the widths adapt, so these say little about the model.
            self._target.undefined[0] = 0

    def learn_directions(self) -> None:
        """The scores' covariance is the precision given a path, however little the chain moved."""
        scores, size, moves = self._scores.copy(), len(self._scores), self._moves
        self._scores[:] = 0
        scale = np.sqrt(np.diag(scores))
        if size < 2 or not (np.isfinite(scores).all() and scale.any()):
            return
        scale[scale == 0] = np.inf
        correlation = scores / np.outer(scale, scale)
        np.fill_diagonal(correlation, 1.0)
        precisions, turned = np.linalg.eigh(correlation)
        ridges = (turned / scale[:, None] / np.sqrt(np.maximum(precisions, 1e-14))).T
        ridges = ridges[precisions < _RIDGE] @ moves.directions[:size]
        self._moves = moves._replace(
            directions=np.concatenate([moves.directions[:size], ridges]),
            widths=np.concatenate([moves.widths[:size], np.full(len(ridges), 20.0)]),
        )

    def checkpoint(self) -> Arrays:
        saved = {"point": self.point, "path": self.path, "scores": self._scores}
        return saved | self._moves._asdict() | {"undefined": self._target.undefined}

    def restore(self, state: Arrays) -> None:
        self.point[:], self.path[:] = state["point"], state["path"]
        self._target.undefined[:], self._scores[:] = state["undefined"], state["scores"]
        self._moves = loop.Moves(*(state[name].copy() for name in loop.Moves._fields))

    def undefined_report(self, stream: Stream) -> str:
        """Why the last undefined trial was so, if there was one. Later paths may hide the cause."""
        count, *point = self._target.undefined
        if not count:
            return ""
        self._target.trial[:, 0] = point
        is_undefined = np.isnan(log_target(self._target, stream))
        report = self._failure().message if is_undefined else "It depends on the states too."
        self.evaluate(stream)
        return report

    def _failure(self) -> JobError:
        problem, target = self._problem, self._target
        model = problem.model
        if not np.isfinite(target.parameters[-1, 0]):
            found = blame(
                [model.priors], model.priors.draws, problem.known_at(0, target.parameters)
            )
            cause = f"{found[1]} in {found[0]}" if found else "its density is not finite"
            return JobError("not_a_number", f"The prior fails: {cause}.")
        step = int(np.argmax(~np.isfinite(target.terms[0, : target.steps])))
        known = problem.known_at(step, target.parameters)
        for kind, at_step in (("current", step), ("previous", max(step - 1, 0))):
            known.update(
                zip(slots(kind, model.slot_count), target.completed[:, at_step], strict=True)
            )
        return nan_error(problem, step, known, 0, self._kernels.weighed)
