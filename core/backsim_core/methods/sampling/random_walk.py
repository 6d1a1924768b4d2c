"""What the methods that take a random walk on the parameters share."""

import numpy as np

from backsim_core.algorithms.mcmc.random_walk import warmup_for
from backsim_core.methods.sampling.chains import ChainMethod
from backsim_core.protocol.checkpoints import Arrays


class RandomWalkMethod(ChainMethod):
    def usual_warmup(self, parameters: int) -> int:
        return warmup_for(parameters)

    def acceptance(self, states: list[Arrays]) -> dict[str, float]:
        accepted = float(np.mean([state["acceptances"] for state in states]))
        return {"acceptance_rate": min(1.0, accepted / self.lengths[1])}
