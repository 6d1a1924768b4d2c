"""A job's data as numbers, a row at each time."""

import calendar
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from backsim_core.errors import JobError, suggestion
from backsim_core.jobs.result import TimeLabel
from backsim_core.language.model import Model
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.ir import WIDTH


@dataclass(frozen=True)
class Series:
    """A step is a row counted from 0, after one extra step for a model with `initial(t=0)`."""

    labels: Sequence[TimeLabel]
    time_column: str | None
    first_step: int
    table: Floats
    """A line for each of the model's `columns_read`, with NaN for missing, by step."""
    is_uneven: bool
    rows_before: int = 0
    """For the rows of a forecast, which are numbered on from the data's."""

    @property
    def rows(self) -> int:
        return len(self.labels)

    @property
    def steps(self) -> int:
        return self.rows + self.first_step

    def place(self, step: int) -> str:
        row = step - self.first_step
        if row < 0:
            return "the step before row 1"
        label = f" ({self.time_column} {self.labels[row]})" if self.time_column else ""
        return f"row {self.rows_before + row + 1}{label}"


def count_rows(names: Sequence[str], data: Mapping[str, Sequence[Any]], default: int) -> int:
    for name in names:
        if name not in data:
            hint = (
                suggestion(name, data) or f" It has: {', '.join(list(data)[:30]) or 'no columns'}."
            )
            remedy = f"If it has another header, give columns: {{{name}: HEADER}}."
            raise JobError("missing_column", f"The data has no column '{name}'.{hint} {remedy}")
        if len(data[name]) != len(data[names[0]]):
            lengths = f"'{names[0]}' has {len(data[names[0]])} rows, '{name}' has {len(data[name])}"
            raise JobError("invalid_data", f"The columns differ in length: {lengths}.")
    return len(data[names[0]]) if names else default


def read_series(
    model: Model, data: Mapping[str, Sequence[Any]], time_column: str | None, rows: int
) -> Series:
    """Columns that `data` lacks are those about to be simulated, and read as zeros."""
    first_step = int(model.starts_early)
    labels: Sequence[TimeLabel] = data[time_column] if time_column else range(1, rows + 1)
    gaps = _gaps(time_column, labels) if time_column else np.ones(rows - 1)
    first_gaps = [gaps[0] if rows > 1 else 1.0] * (1 + first_step)
    columns = {"t": np.arange(1.0 - first_step, rows + 1), "dt": np.concatenate([first_gaps, gaps])}
    for name in model.columns:
        values = _numbers(name, data[name]) if name in data else np.zeros(rows)
        columns[name] = np.concatenate([[math.nan] * first_step, values])
    steps = rows + first_step
    table = workspace(len(model.columns_read), steps + WIDTH)
    for line, node in zip(table, model.columns_read, strict=True):
        name, lag = node.key[0], min(node.key[1], steps)
        line[:lag] = math.nan
        line[lag:steps] = columns[name][: steps - lag]
    # The tolerance lets through decimal years that were rounded when saved.
    is_uneven = rows > 2 and bool(np.ptp(gaps) > 0.02 * gaps.min()) and not _is_monthly(labels)
    return Series(labels, time_column, first_step, table, is_uneven)


def _numbers(name: str, values: Sequence[Any]) -> Floats:
    def is_usable(value: Any) -> bool:
        return value is None or (isinstance(value, int | float) and not abs(value) > 1.797e308)

    if not all(map(is_usable, values)):
        row, value = next((row, v) for row, v in enumerate(values, 1) if not is_usable(v))
        raise JobError(
            "invalid_data",
            f"Column '{name}' holds {value!r:.40} at row {row}, which is not a finite number. "
            "A missing value is null; in a file, the option missing names other spellings.",
        )
    return np.array(values, dtype=np.float64)


def _gaps(name: str, labels: Sequence[Any]) -> Floats:
    if any(isinstance(label, str) for label in labels):
        gaps = _gaps_in_days(name, labels)
    else:
        times = _numbers(name, labels)
        for row in np.flatnonzero(np.isnan(times))[:1]:
            raise JobError("invalid_data", f"The time column '{name}' is empty at row {row + 1}.")
        with np.errstate(over="ignore"):
            gaps = np.diff(times)
    for row in np.flatnonzero(~((gaps > 0) & np.isfinite(gaps)))[:1]:
        remedy = (
            "Give each row its own time, or keep one row for each"
            if gaps[row] == 0
            else "Sort the rows; for a file, the option sort_by does"
        )
        raise JobError(
            "invalid_data",
            f"The time column '{name}' must rise, but row {row + 2} holds {labels[row + 1]} after "
            f"{labels[row]}. {remedy}.",
        )
    return gaps


def moment_of(label: str) -> datetime:
    # A year and month alone are ISO 8601 too.
    return datetime.fromisoformat(f"{label}-01" if len(label) == 7 else label)


def month_numbers(moments: Sequence[datetime]) -> list[int]:
    """For dates all on one day of the month, or all on its last, a month apart or more; else []."""
    months = [12 * moment.year + moment.month - 1 for moment in moments]
    is_aligned = at_month_ends(moments) or len({moment.day for moment in moments}) == 1
    return months if is_aligned and len(set(months)) == len(months) > 1 else []


def at_month_ends(moments: Sequence[datetime]) -> bool:
    return all(m.day == calendar.monthrange(m.year, m.month)[1] for m in moments)


def _is_monthly(labels: Sequence[Any]) -> bool:
    """Whether the gaps differ only as the calendar's months do."""
    months = (
        month_numbers([moment_of(label) for label in labels]) if isinstance(labels[0], str) else []
    )
    return len(set(np.diff(months))) == 1


def _gaps_in_days(name: str, labels: Sequence[Any]) -> Floats:
    moments: list[datetime] = []
    for row, label in enumerate(labels, 1):
        try:
            moments.append(moment_of(label))
            _ = moments[-1] - moments[0]
        except (TypeError, ValueError):
            raise JobError(
                "invalid_data",
                f"The time column '{name}' holds {label!r:.40} at row {row}. Times are all numbers "
                "or all dates such as 2020-03-31 or 2020-03-31T12:00, with a zone on all or none.",
            ) from None
    return np.diff([(moment - moments[0]).total_seconds() for moment in moments]) / 86400
