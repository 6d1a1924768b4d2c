"""The transition density of pairs of states, for a smoother that is written in NumPy."""

from typing import Annotated

from backsim_core.algorithms.failures import first_nan
from backsim_core.algorithms.smc.backward_kernels import backward_kernels
from backsim_core.algorithms.smc.forward_pass import ForwardPass
from backsim_core.numerics.arrays import Floats, workspace


class TransitionDensity:
    def __init__(self, forward: ForwardPass) -> None:
        self._forward, self._kernels = forward, backward_kernels(forward.problem.model)
        self._table = forward.filled(self._kernels.table)

    def log_pairs(
        self,
        step: int,
        earlier: Annotated[Floats, "slot pair"],
        later: Annotated[Floats, "slot pair"],
    ) -> Annotated[Floats, "pair"]:
        """log f(later | earlier), less terms that do not read `earlier`, which is at `step`.

        Raises a `JobError` that names the statement where the density is undefined.
        """
        forward, kernels, count = self._forward, self._kernels, earlier.shape[1]
        model, row = forward.problem.model, self._table[:, step + 1 :]
        pair, out = workspace(2, model.slot_count + 1, count), workspace(1, count)
        features = workspace(kernels.feature_count + 1, count)
        pair[:, :-1, :count] = earlier[: model.slot_count], later[: model.slot_count]
        kernels.features.bind(count, features, row, pair[0])()
        if kernels.pairs.bind(count, out, row, features, pair[1])():
            at_fault = first_nan(out, count)
            raise forward.pair_error(step + 1, earlier[:, at_fault], later[:, at_fault])
        return out[0, :count]
