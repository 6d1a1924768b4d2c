"""Many series as one picture: a stripe for each, shaded by its value at each time."""

from collections.abc import Sequence

import numpy as np

from backsim_core.report.axes import Axis, Floats
from backsim_core.report.chart import Chart
from backsim_core.report.markup import Markup, number, tag

_SHADES = 10
"""On each side of zero. The eye tells few more apart, and neighbours that are alike merge."""
_MOST_COLUMNS, _MOST_STRIPES = 150, 250
"""Beyond these, neighbouring cells are averaged, which bounds the size of the file."""
_ACROSS = 1500
_MOST_LABELS, _LONGEST_LABEL = 16, 16


def heat_map(
    title: str,
    remark: str,
    kind: str,
    labels: Sequence[str],
    values: Floats,
    times: Floats,
    axis: Axis,
    scale: tuple[float, float],
    forecast_from: float | None = None,
) -> Markup:
    """`values` is by label and time, and NaN leaves a gap. `scale` holds the least and greatest."""
    count, shares = len(labels), axis.share(times)
    strips = np.floor(shares * _MOST_COLUMNS) if len(times) > _MOST_COLUMNS else shares
    columns = np.unique(strips, return_index=True)[1]
    stripes = np.arange(0, count, -(-count // _MOST_STRIPES))
    cells = _averaged(_averaged(values, stripes).T, columns).T
    if cells.size < values.size:
        remark += "; neighbouring cells are averaged"
    edges = np.concatenate([[0], (shares[1:] + shares[:-1])[columns[1:] - 1] / 2, [1]])
    low, high = scale
    # Values of both signs are shaded away from zero, and others from the least.
    origin, reach = (0.0, max(-low, high)) if low < 0 < high else (low, high - low)
    shades = np.rint(_SHADES * (cells - origin) / reach)
    marks = _marks(kind, shades, np.rint(_ACROSS * edges).astype(int).tolist())
    if forecast_from is not None:
        place = round(_ACROSS * float(axis.share(forecast_from)))
        marks.append(tag("path", "line divide", d=f"M{place},-.5v{len(stripes)}"))
        remark += "; the forecast follows the dashed line"
    named = range(0, count, -(-count // _MOST_LABELS))
    ticks = [(count - index - 0.5, _shortened(labels[index])) for index in named]
    chart = Chart(axis, Axis(0, count, ticks), has_rules=False)
    chart.picture(f"0 -.5 {_ACROSS} {len(stripes)}", marks)
    steps = range(-_SHADES if low < 0 < high else 0, _SHADES + 1)
    bar = _marks(kind, np.array([steps], float), list(range(len(steps) + 1)))
    ends = (number(origin + reach * step / _SHADES, reach / 2) for step in (steps[0], steps[-1]))
    box = f"0 -.5 {len(steps)} 1"
    strip = tag("svg", "", *bar, viewBox=box, preserveAspectRatio="none", aria_hidden="true")
    return chart.figure(title, remark, tag("span", "scale", next(ends), strip, next(ends)))


def _averaged(values: Floats, starts: np.ndarray) -> Floats:
    """Over the groups of lines that begin at `starts`, leaving out NaN."""
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=float)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.nan_to_num(values), starts) / counts


def _marks(kind: str, shades: Floats, edges: list[int]) -> list[Markup]:
    """One path for each shade, with a stroke for each run of cells."""
    strokes: dict[int, list[str]] = {}
    for stripe, line in enumerate(shades):
        starts = np.flatnonzero(np.diff(line, prepend=np.nan) != 0).tolist()
        for start, stop in zip(starts, [*starts[1:], len(line)], strict=True):
            if not np.isnan(shade := line[start]):
                stroke = f"M{edges[start]},{stripe}h{edges[stop] - edges[start]}"
                strokes.setdefault(int(shade), []).append(stroke)
    # Even the palest shade shows, so that a gap is not taken for a low value.
    return [
        tag(
            "path",
            f"cells {kind if shade > 0 else 'below' if shade else 'plain'}",
            d="".join(runs),
            opacity=f"{0.1 + 0.9 * abs(shade) / _SHADES:.2f}",
        )
        for shade, runs in sorted(strokes.items())
    ]


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
