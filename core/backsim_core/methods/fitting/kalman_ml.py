"""Direct maximisation of the Kalman likelihood, by `algorithms.mle.quasi_newton`."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal

from backsim_core.algorithms.kalman.program import plain_observations
from backsim_core.algorithms.mle.quasi_newton import bfgs
from backsim_core.algorithms.mle.surface import Surface
from backsim_core.methods.fitting.method import KalmanFit
from backsim_core.methods.method import Recommendation, example
from backsim_core.methods.recommendations import LINEAR_GAUSSIAN
from backsim_core.model.model import Draw, Model
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point
from backsim_core.protocol.checkpoints import Arrays


class KalmanMl(KalmanFit):
    """Exact maximum likelihood for a linear Gaussian model, by a quasi-Newton method."""

    model_config = example(name="kalman_ml")
    name: Literal["kalman_ml"] = "kalman_ml"
    first_stage: ClassVar[int] = 50

    @classmethod
    def recommendation(cls, model: Model) -> Recommendation | None:
        return LINEAR_GAUSSIAN

    def required_densities(self, model: Model) -> Sequence[Draw]:
        return plain_observations(model)

    def iterate(
        self, surface: Surface, point: Point, saved: Arrays, iterations: range
    ) -> Iterator[Floats]:
        return bfgs(surface, point, len(iterations))
