"""The table of distributions. Each entry gives its density, sampler and bound as expressions."""

from backsim_core.model.distributions import continuous, discrete, joint

DISTRIBUTIONS = {entry.name: entry for entry in (*continuous.ALL, *discrete.ALL, *joint.ALL)}
