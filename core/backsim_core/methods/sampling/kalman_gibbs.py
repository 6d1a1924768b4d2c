"""Gibbs sampling with exact paths (Schön et al., 2015, section 4.2)."""

from typing import Literal

from pydantic import Field

from backsim_core.algorithms.kalman.kalman import operations_per_step, working_bytes
from backsim_core.algorithms.mcmc.chain import Chain
from backsim_core.algorithms.mcmc.kalman_sweep import KalmanSweep
from backsim_core.algorithms.mcmc.particle_gibbs import GibbsChain, parameter_diagnostics
from backsim_core.algorithms.problem import Problem, with_densities
from backsim_core.methods.method import Cost, example
from backsim_core.methods.sampling.chains import ChainMethod
from backsim_core.methods.sampling.posterior import Remarks
from backsim_core.model.linear import not_linear_gaussian
from backsim_core.model.model import Model
from backsim_core.protocol.checkpoints import Arrays


class KalmanGibbs(ChainMethod):
    """Posterior draws for a linear Gaussian model: exact paths and parameters in turn."""

    model_config = example(name="kalman_gibbs", draws=5000)
    name: Literal["kalman_gibbs"] = "kalman_gibbs"
    interweave: bool = Field(
        default=True, description="Also update the parameters with the normal shocks held still."
    )

    tasks = ("sample",)
    takes_diffuse = True

    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        return not_linear_gaussian(model)

    def reparameterize(self, problem: Problem) -> Model:
        return with_densities(problem)

    def new_chain(self, problem: Problem, serial: int) -> Chain:
        return GibbsChain(problem, serial, self.lengths[0], KalmanSweep(problem), self.interweave)

    def iteration_cost(self, problem: Problem) -> Cost:
        work = problem.series.steps * operations_per_step(problem) / 5
        return Cost(2 * working_bytes(problem, keeps=True, all_slots=True), work, "'warmup'")

    def remarks(self, problem: Problem, states: list[Arrays]) -> Remarks:
        return Remarks("use kalman_mh", parameter_diagnostics(problem, states))
