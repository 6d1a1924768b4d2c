"""A result as tidy tables, for pandas and for CSV."""

import csv
import io
from datetime import UTC, datetime
from typing import Any

import numpy as np

from backsim._contents import Contents
from backsim._errors import BacksimError, optional
from backsim._summary import flatten, forecast_series

TABLES = ("parameters", "states", "observations", "predictions", "forecast", "draws")
Table = tuple[list[str], list[list[Any]]]
"""The headings and the rows."""

_LABEL_COLUMNS = {"parameters": 1}
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_frame(result: Contents, name: str | None) -> Any:
    pandas = optional("pandas", "pandas")
    name, (headings, rows) = _choose(result, name)
    labels = _LABEL_COLUMNS.get(name, 2)
    index = [[row[k] for row in rows] for k in range(labels)]
    if headings[1] == "time":
        index[1] = time_axis(index[1])
    return pandas.DataFrame(
        [row[labels:] for row in rows],
        index=pandas.MultiIndex.from_arrays(index, names=headings[:labels])
        if labels > 1
        else pandas.Index(index[0], name=headings[0]),
        columns=headings[labels:],
        dtype=float,
    )


def as_csv(result: Contents, name: str | None) -> str:
    _, (headings, rows) = _choose(result, name)
    file = io.StringIO()
    csv.writer(file).writerows(map(_inert, row) for row in [headings, *rows])
    return file.getvalue()


def time_axis(labels: list[Any]) -> Any:
    """Numbers as they are; dates as datetime64, in UTC if they have a zone."""
    if not labels or not isinstance(labels[0], str):
        return np.array(labels)
    moments = (datetime.fromisoformat(f"{x}-01" if len(x) == 7 else x) for x in labels)
    plain = [m.astimezone(UTC).replace(tzinfo=None) if m.tzinfo else m for m in moments]
    return np.array(plain, dtype="datetime64[us]")


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts as a formula does."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_STARTS_A_FORMULA)
    return f"'{cell}" if is_formula else cell


def _choose(result: Contents, name: str | None) -> tuple[str, Table]:
    if name is not None and name not in TABLES:
        raise ValueError(f"There is no table {name!r}. The tables are {', '.join(TABLES)}.")
    held = [each for each in TABLES[:-1] if getattr(result, each)]
    held += ["draws"] if result.task == "sample" and result.parameters else []
    name = name or next(iter(held), "states")
    if name not in held:
        others = ", ".join(held) or "only its log-likelihood"
        raise BacksimError("no_such_table", f"This result has no {name}. It has {others}.")
    if name == "draws":
        return name, _draws(result)
    document = result.to_dict()
    if name == "parameters":
        return name, _gathered(["name"], [([n], flatten(s)) for n, s in document[name].items()])
    time = document["forecast"]["time"] if name == "forecast" else document["time"]
    series = forecast_series(document[name]) if name == "forecast" else document[name]
    flat = {each: flatten(summary) for each, summary in series.items()}
    return name, _gathered(
        ["name", "time"],
        [
            ([each, label], {key: values[row] for key, values in statistics.items()})
            for each, statistics in flat.items()
            for row, label in enumerate(time)
        ],
    )


def _gathered(labels: list[str], rows: list[tuple[list[Any], dict[str, Any]]]) -> Table:
    keys = list(dict.fromkeys(key for _, statistics in rows for key in statistics))
    return [*labels, *keys], [[*front, *map(statistics.get, keys)] for front, statistics in rows]


def _draws(result: Contents) -> Table:
    draws = np.stack([result.arrays[f"parameters/{name}"] for name in result.parameters], axis=-1)
    rows = [[*place, *draws[place].tolist()] for place in np.ndindex(draws.shape[:2])]
    return ["chain", "draw", *result.parameters], rows
