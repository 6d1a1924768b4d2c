"""Particle Gibbs. The algorithm is in `algorithms.mcmc.particle_gibbs`."""

from typing import Literal

from backsim_core.algorithms.mcmc.particle_gibbs import Ancestry, ConditionalSmc, PathSampler
from backsim_core.algorithms.problem import Problem, with_densities
from backsim_core.methods.method import example
from backsim_core.methods.sampling.gibbs import GibbsMethod, SweepSize
from backsim_core.model.model import Model


class Pg(GibbsMethod):
    """Plain particle Gibbs. It needs particles in proportion to the rows; prefer pgas."""

    model_config = example(name="pg", particles=1000)
    name: Literal["pg"] = "pg"
    particles: SweepSize = 500

    def reparameterize(self, problem: Problem) -> Model:
        return with_densities(problem)

    def sweep(self, problem: Problem) -> PathSampler:
        return ConditionalSmc(problem, self.particles, self.settled_proposal, Ancestry.LINEAGE)

    def remedy(self, problem: Problem) -> str:
        return "use pgas or pgbs, which let every row move with few particles"
