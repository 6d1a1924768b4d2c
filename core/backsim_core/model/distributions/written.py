"""A log density that the model writes out, from which nothing can be drawn."""

import math
from dataclasses import replace

from backsim_core.model.distributions.entry import Distribution, argument

LOG_DENSITY = Distribution(
    "LogDensity",
    [argument("expression")],
    lambda noise, expression: math.nan,
    lambda x, expression: [expression],
    lambda x, expression: [expression],
    can_be_drawn=False,
)
JOINT_LOG_DENSITY = replace(
    LOG_DENSITY,
    log_density=lambda values, present, expression: [expression],
    log_bound=lambda values, present, expression: [expression],
    joint=True,
)
"""One number for several columns together."""
