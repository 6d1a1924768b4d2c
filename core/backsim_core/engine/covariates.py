"""The inputs that a job gives at times of their own, as curves for its model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from backsim_core.data.series import as_numbers, count_rows
from backsim_core.engine.timing import Timing
from backsim_core.errors import JobError
from backsim_core.ir.curves import Curve


def curves_of(covariates: Mapping[str, Sequence[Any]], timing: Timing) -> tuple[Curve, ...]:
    """From a table with the model's names. Each curve runs straight past its missing values."""
    assert timing.column is not None
    labels = covariates[timing.column]
    try:
        count_rows(list(covariates), covariates, 0)
        timing.clock.rising_gaps(timing.column, labels)
        times = timing.clock.times(timing.column, labels)
        columns = {
            name: as_numbers(name, cells)
            for name, cells in covariates.items()
            if name != timing.column
        }
    except JobError as error:
        raise JobError(error.code, f"In 'covariates': {error.message}") from None
    curves = []
    for name, values in columns.items():
        rows = np.flatnonzero(~np.isnan(values))
        if len(rows) < 2:
            message = f"'covariates' needs two values of '{name}' or more, to interpolate between."
            raise JobError("invalid_data", message)
        span = f"{labels[rows[0]]} to {labels[rows[-1]]}"
        curves.append(Curve(name, times[rows], values[rows], span))
    return tuple(curves)
