"""Particle Gibbs with refreshed backward simulation (Bunch, Lindsten and Singh, 2015)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Literal, Self

from pydantic import Field

from backsim_core.algorithms.mcmc.particle_gibbs import Ancestry, ConditionalSmc, PathSampler
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.ancestor_sampling import Refresh
from backsim_core.algorithms.smc.proposals import is_worth_linearising
from backsim_core.methods.filtering.kinds import step_cost
from backsim_core.methods.method import Count, example
from backsim_core.methods.pilot import IF_SLOW, Candidate, Pilot, Piloted
from backsim_core.methods.sampling.gibbs import GibbsMethod
from backsim_core.model.model import Draw, Model
from backsim_core.model.structure import no_transition_density, transition_and_observation_factors


class Pgrbs(GibbsMethod, Piloted):
    """Particle Gibbs with refreshed backward simulation, for transitions with little noise."""

    model_config = example(name="pgrbs", particles=100, refresh="cis", block=2)
    name: Literal["pgrbs"] = "pgrbs"
    refresh: Literal["cis", "mh"] = Field(
        default="cis", description="Conditional importance sampling, or Metropolis-Hastings."
    )
    block: Annotated[Count, Field(le=8)] = Field(
        default=1, description="Rows redrawn with each parent."
    )
    steps: Annotated[Count, Field(le=10**6)] | None = Field(
        default=None,
        description="New candidates, or moves, at each row: one less than the particles.",
    )
    ancestor_sampling: bool = Field(default=False, description="Refresh during the forward pass.")

    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        return no_transition_density(model)

    @classmethod
    def candidates(cls, pilot: Pilot) -> Iterator[Candidate]:
        """For states so tied together that more particles help little."""
        model = pilot.problem.model
        if pilot.problem.task == "sample" and is_worth_linearising(model):
            described, cost = "refreshed particle Gibbs", 3 * step_cost(model, "linearized")
            yield Candidate(
                IF_SLOW,
                partial(cls.tried, pilot, described, cost, proposal="linearized", particles=16),
            )

    def required_densities(self, model: Model) -> Sequence[Draw]:
        return transition_and_observation_factors(model)

    def resolve(self, problem: Problem) -> Self:
        return super().resolve(problem).replaced(steps=self.steps or self.particles - 1)

    def sweep(self, problem: Problem) -> PathSampler:
        ancestry = Ancestry.ANCESTOR_SAMPLING if self.ancestor_sampling else Ancestry.BACKWARD
        refresh = Refresh(self.block, (self.steps or 0) + 1, self.refresh == "mh")
        return ConditionalSmc(
            problem, self.particles, self.settled_proposal, ancestry, refresh=refresh
        )

    def extra_candidates(self) -> int:
        return self.block * (self.steps or 0)
