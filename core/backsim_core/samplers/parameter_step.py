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

_LEAST_POINTS_PER_AXIS = 10


class ParameterStep:
    """Slices along each axis, and along the directions in which the warm-up draws vary together."""

    def __init__(self, problem: Problem[Any], parameters: Floats, reference: Floats) -> None:
        """Each update writes the new `parameters`, and the `path` under them to `reference`."""
        self._problem = problem
        kernels = self._kernels = parameter_kernels(problem.model, problem.free)
        size, steps = len(problem.free), problem.series.steps
        self.path = np.zeros_like(reference) if kernels.completions else reference
        self.point = np.zeros(size)
        self._directions, self._widths = np.eye(size), np.ones(size)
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
        if not loop.update(self._target, stream, self.point, self._directions, self._widths, adapt):
            raise self._failure()
        if adapt:
            # Trials are wild while the widths adapt, so these say little about the model.
            self._target.undefined[0] = 0

    def learn_directions(self, points: Floats) -> None:
        size = len(self.point)
        if size < 2 or len(points) < _LEAST_POINTS_PER_AXIS * size:
            return
        covariance = np.cov(points.T)
        try:
            factor = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
        except np.linalg.LinAlgError:
            return
        # The factor's last column is an axis already.
        self._directions = np.concatenate([np.eye(size), factor.T[:-1]])
        self._widths = np.concatenate([self._widths, np.ones(2 * size - 1 - len(self._widths))])

    def checkpoint(self) -> Arrays:
        return {
            "point": self.point,
            "path": self.path,
            "directions": self._directions,
            "widths": self._widths,
            "undefined": self._target.undefined,
        }

    def restore(self, state: Arrays) -> None:
        self.point[:], self.path[:] = state["point"], state["path"]
        self._target.undefined[:] = state["undefined"]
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
