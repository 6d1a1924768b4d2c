"""A time column: the gaps between its rows, and the labels that would follow them."""

import calendar
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Any

import numpy as np

from backsim_core.data.series import TimeLabel, as_numbers
from backsim_core.errors import JobError
from backsim_core.numerics.arrays import Floats


def time_gaps(name: str, labels: Sequence[Any]) -> Floats:
    if any(isinstance(label, str) for label in labels):
        gaps = _gaps_in_days(name, labels)
    else:
        times = as_numbers(name, labels)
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


def is_monthly(labels: Sequence[Any]) -> bool:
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
