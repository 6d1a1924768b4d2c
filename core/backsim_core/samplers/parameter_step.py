"""The parameter step of a Gibbs sampler: it works for any prior, and adapts only in warm-up."""

from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.filters.failures import nan_error
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.blame import blame
from backsim_core.language.model import slots
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.streams import Stream
from backsim_core.samplers import slice_loop as loop
from backsim_core.samplers.parameter_kernels import parameter_kernels

# A direction is worth its own slices when it is this much flatter than the axes.
_RIDGE = 0.5


class ParameterStep:
    """Slices along each axis, and along the ridges that warm-up finds between them."""

    def __init__(self, problem: Problem[Any], parameters: Floats, reference: Floats) -> None:
        """Each update writes the new `parameters`, and the `path` under them to `reference`."""
        self._problem = problem
        kernels = self._kernels = parameter_kernels(problem.model, problem.free)
        size, steps = len(problem.free), problem.series.steps
        self.path = np.zeros_like(reference) if kernels.completions else reference
        self.point = np.zeros(size)
        self._directions, self._widths = np.eye(size), np.ones(size)
        self._scores = np.zeros((size, size))
        first, later = [kernel.address for kernel in kernels.completions] or (0, 0)
        self._target = loop.Target(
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

    def update(self, stream: Stream, adapt: bool) -> None:
        if adapt and len(self.point) > 1:
            score = np.zeros(len(self.point))
            loop.score(self._target, stream, self.point, self._directions, self._widths, score)
            self._scores += np.outer(score, score)
        if not loop.update(self._target, stream, self.point, self._directions, self._widths, adapt):
            raise self._failure()
        if adapt:
            # Trials are wild while the widths adapt, so these say little about the model.
            self._target.undefined[0] = 0

    def learn_directions(self) -> None:
        """The scores' covariance is the precision given a path, however little the chain moved."""
        scores, size = self._scores.copy(), len(self.point)
        self._scores[:] = 0
        scale = np.sqrt(np.diag(scores))
        if size < 2 or not (np.isfinite(scores).all() and scale.any()):
            return
        scale[scale == 0] = np.inf
        correlation = scores / np.outer(scale, scale)
        np.fill_diagonal(correlation, 1.0)
        precisions, axes = np.linalg.eigh(correlation)
        ridges = (axes / scale[:, None] / np.sqrt(np.maximum(precisions, 1e-14))).T[
            precisions < _RIDGE
        ]
        self._directions = np.concatenate([np.eye(size), ridges])
        self._widths = np.concatenate([self._widths[:size], np.full(len(ridges), 20.0)])

    def checkpoint(self) -> Arrays:
        return {
            "point": self.point,
            "path": self.path,
            "directions": self._directions,
            "widths": self._widths,
            "scores": self._scores,
            "undefined": self._target.undefined,
        }

    def restore(self, state: Arrays) -> None:
        self.point[:], self.path[:] = state["point"], state["path"]
        self._target.undefined[:], self._scores[:] = state["undefined"], state["scores"]
        self._directions, self._widths = state["directions"].copy(), state["widths"].copy()

    def undefined_report(self, stream: Stream) -> str:
        """Why the last undefined trial was so, if there was one. Later paths may hide the cause."""
        count, *point = self._target.undefined
        if not count:
            return ""
        self._target.trial[:, 0] = point
        if np.isnan(loop.log_target(self._target, stream)):
            return self._failure().message
        return "It depends on the states too."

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
