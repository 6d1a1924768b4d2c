"""What a particle filter's weights say of how far it can be trusted."""

from typing import Annotated

import numpy as np

from backsim_core.algorithms.problem import Problem
from backsim_core.numerics.arrays import Floats
from backsim_core.protocol.result import JobWarning

_COLLAPSED_ESS = 10


def collapse_warnings(problem: Problem, ess_by_step: Annotated[Floats, "step"]) -> list[JobWarning]:
    collapsed = np.count_nonzero(ess_by_step < _COLLAPSED_ESS)
    if not collapsed:
        return []
    worst = int(np.argmin(ess_by_step))
    message = (
        f"The weights rest on fewer than {_COLLAPSED_ESS} particles at {collapsed} row(s), and on "
        f"{ess_by_step[worst]:.1f} at {problem.series.place(worst)}, so the estimates may be far "
        "off. Check that row for an outlier, or use more particles."
    )
    return [JobWarning(code="collapsed_weights", message=message)]
