"""The rows after the data: their times and their inputs."""

import calendar
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Any

from backsim_core.errors import JobError, suggestion
from backsim_core.jobs.result import TimeLabel
from backsim_core.jobs.series import Series, at_month_ends, moment_of, month_numbers, read_series
from backsim_core.language.model import Model


def future_columns(
    model: Model, time_column: str | None, future: Mapping[str, Sequence[Any]], horizon: int
) -> dict[str, list[Any]]:
    """The columns of `future` that matter, cut or padded with nulls to the horizon."""
    wanted = [name for name in model.columns if name not in model.observed]
    for name in future:
        if name in model.observed and any(value is not None for value in future[name][:horizon]):
            message = (
                f"'future' holds values of '{name}', which is observed. Put those rows in 'data'."
            )
            raise JobError("invalid_data", message)
    for name in wanted:
        if name not in future and (hint := suggestion(name, set(future) - set(model.columns))):
            raise JobError("missing_input", f"'future' has no column '{name}'.{hint}")
    names = [name for name in (*wanted, time_column) if name in future]
    return {
        name: [*future[name], *[None] * horizon][:horizon] for name in names if name is not None
    }


def series_ahead(
    model: Model,
    data: Mapping[str, Sequence[Any]],
    future: Mapping[str, Sequence[Any]],
    series: Series,
    horizon: int,
) -> Series:
    """The data's rows and then the forecast's, in which the observations are missing."""
    time_column = series.time_column
    joined = {
        name: [*data.get(name, [0] * series.rows), *future.get(name, [None] * horizon)]
        for name in model.columns
    }
    if time_column is not None:
        later = future.get(time_column) or continued(series.labels, horizon)
        joined[time_column] = [*series.labels, *later]
    return read_series(model, joined, time_column, series.rows + horizon)


def continued(labels: Sequence[Any], count: int) -> list[TimeLabel]:
    """Further labels at the usual gap, which for dates may be a number of calendar months."""
    ahead = range(1, count + 1)
    if not isinstance(labels[-1], str):
        gap = median_low(b - a for a, b in pairwise(labels)) if labels[1:] else 1
        if isinstance(gap, float):
            # Rounded labels, such as months in decimal years, give their true gap only on average.
            mean_gap = (labels[-1] - labels[0]) / (len(labels) - 1)
            gap = mean_gap if abs(mean_gap - gap) < 0.02 * gap else gap
            return [float(f"{labels[-1] + k * gap:.15g}") for k in ahead]
        return [labels[-1] + k * gap for k in ahead]
    moments = [moment_of(label) for label in labels]
    try:
        later = _by_months(moments, ahead) or _by_duration(moments, ahead)
    except (OverflowError, ValueError):
        raise JobError("invalid_job", "The 'horizon' reaches past the year 9999.") from None
    is_daily = all(len(label) <= len("2020-01-31") for label in labels)
    length = None if not is_daily else 7 if len(labels[-1]) == 7 else 10
    return [moment.isoformat()[:length] for moment in later]


def _by_duration(moments: list[datetime], ahead: range) -> list[datetime]:
    gap = median_low(b - a for a, b in pairwise(moments)) if moments[1:] else timedelta(days=1)
    return [moments[-1] + k * gap for k in ahead]


def _by_months(moments: list[datetime], ahead: range) -> list[datetime]:
    months, at_ends = month_numbers(moments), at_month_ends(moments)
    if not months:
        return []
    gap, later = median_low(b - a for a, b in pairwise(months)), []
    for year, month in (divmod(months[-1] + k * gap, 12) for k in ahead):
        day = min(31 if at_ends else moments[-1].day, calendar.monthrange(year, month + 1)[1])
        later.append(moments[-1].replace(year=year, month=month + 1, day=day))
    return later
