"""Dates, and the labels that would follow those of a time column."""

import calendar
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Any

import numpy as np

from backsim_core.data.series import TimeLabel
from backsim_core.errors import JobError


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


def is_monthly(moments: Sequence[datetime]) -> bool:
    """Whether the gaps differ only as the calendar's months do."""
    return len(set(np.diff(month_numbers(moments)))) == 1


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
