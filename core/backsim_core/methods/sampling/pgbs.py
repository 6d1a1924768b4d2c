"""PGBS. The algorithm is in `algorithms.mcmc.particle_gibbs`."""

from typing import Literal

from backsim_core.algorithms.mcmc.particle_gibbs import Ancestry
from backsim_core.methods.method import example
from backsim_core.methods.sampling.chains import BRIEF
from backsim_core.methods.sampling.gibbs import TruncatedGibbs


class Pgbs(TruncatedGibbs):
    """Particle Gibbs with backward simulation."""

    model_config = example(name="pgbs", particles=20, target_ess=1000)
    name: Literal["pgbs"] = "pgbs"

    ancestry = Ancestry.BACKWARD
    warm_up = (BRIEF,)
