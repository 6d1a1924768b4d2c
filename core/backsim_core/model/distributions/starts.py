"""The two starts that take no arguments. `model.starts` gives them their meaning."""

import math

from backsim_core.model.distributions.entry import Distribution


def _marker(name: str) -> Distribution:
    """Flat, and with nothing to draw."""
    return Distribution(name, [], lambda noise: math.nan, lambda x: [], lambda x: [])


DIFFUSE, STATIONARY = _marker("Diffuse"), _marker("Stationary")
STARTS = {start.name: start for start in (DIFFUSE, STATIONARY)}
NO_STATIONARY_LAW = "the transition must have one stationary distribution"
"""What a stationary start requires of the parameters. Any others simply have no probability."""
