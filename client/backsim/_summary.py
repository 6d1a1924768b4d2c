"""A result as text."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

_WIDTH = 100
_ROWS_SHOWN = 5
_STATE_TITLES = {"simulate": "Simulated states", "filter": "Filtered states"}
_FIXED_FORMATS = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f", "mcse": ".2g"}

Statistics = dict[str, float]


def summarize(result: dict[str, Any]) -> str:
    state_title = _STATE_TITLES.get(result["task"], "Smoothed states")
    sections = [
        _heading(result),
        _log_likelihood(result),
        _parameters(result.get("parameters", {})),
        _series(state_title, result.get("states", {}), result["time"]),
        _series("Simulated observations", result.get("observations", {}), result["time"]),
        _warnings(result["warnings"]),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _heading(result: dict[str, Any]) -> list[str]:
    options = dict(result["method"])
    name, reason = options.pop("name"), options.pop("reason", "")
    rows = len(result["time"])
    return [
        f"Task: {result['task']}, {rows} row{'s' * (rows != 1)}, seed {result['seed']}, "
        f"{result['timing']['compute_seconds']:.2f} s of computing",
        *_wrap(", ".join([f"Method: {name}", *(f"{key}={options[key]}" for key in options)])),
        *_wrap(f"  {reason}"),
    ]


def _log_likelihood(result: dict[str, Any]) -> list[str]:
    if "log_likelihood" not in result:
        return []
    error = result.get("log_likelihood_se")
    precision = "" if error is None else f" (standard error {error:.2g})"
    return [f"Log-likelihood: {result['log_likelihood']:.3f}{precision}"]


def _parameters(parameters: dict[str, Any]) -> list[str]:
    rows = [([name], _flatten(summary)) for name, summary in parameters.items()]
    return ["Parameters", *_table([""], rows)] if rows else []


def _series(title: str, series: dict[str, Any], time: list[Any]) -> list[str]:
    if not series:
        return []
    shown = sorted({round(k * (len(time) - 1) / (_ROWS_SHOWN - 1)) for k in range(_ROWS_SHOWN)})
    if not any(any(summary["sd"]) for summary in series.values()):
        # One trajectory: every statistic would repeat the same number.
        series = {name: {"value": summary["mean"]} for name, summary in series.items()}
    rows = [
        ([name, str(time[row])], {key: values[row] for key, values in _flatten(summary).items()})
        for name, summary in series.items()
        for row in shown
    ]
    if len(shown) < len(time):
        title += f" ({len(shown)} of {len(time)} rows)"
    return [title, *_table(["", "time"], rows)]


def _warnings(warnings: list[dict[str, str]]) -> list[str]:
    return [
        line for item in warnings for line in _wrap(f"Warning ({item['code']}): {item['message']}")
    ]


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent="  ")


def _flatten(summary: dict[str, Any]) -> dict[str, Any]:
    """Give each quantile a column of its own, headed by its percentage."""
    flat: dict[str, Any] = {}
    for key, value in summary.items():
        if key == "quantiles":
            flat |= {f"{100 * float(level):g}%": item for level, item in value.items()}
        else:
            flat[key] = value
    return flat


def _table(label_headings: list[str], rows: Sequence[tuple[list[str], Statistics]]) -> list[str]:
    keys = list(dict.fromkeys(key for _, statistics in rows for key in statistics))
    lines = [[*label_headings, *keys]]
    lines += [[*labels, *(_number(key, values) for key in keys)] for labels, values in rows]
    name_width, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return [
        "  ".join(["", name.ljust(name_width), *map(str.rjust, cells, widths)])
        for name, *cells in lines
    ]


def _number(key: str, statistics: Statistics) -> str:
    """Write a value to the place where its spread has three digits."""
    if key not in statistics:
        return "-"
    value = statistics[key]
    if key in _FIXED_FORMATS:
        return format(value, _FIXED_FORMATS[key])
    spread = statistics.get("sd") or statistics.get("se") or 0.0
    if not spread:
        return f"{value:z.6g}"
    place = math.floor(math.log10(spread)) - 2
    if place >= -8 and max(abs(value), spread) < 1e12:
        return f"{value:z.{max(0, -place)}f}"
    decimals = math.floor(math.log10(abs(value) or spread)) - place
    return f"{value:.{min(max(decimals, 0), 16)}e}"
