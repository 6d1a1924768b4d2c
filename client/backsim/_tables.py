"""A result as tidy tables, for pandas and for CSV."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from backsim._contents import Contents
from backsim._errors import BacksimError, optional
from backsim_core.report.arrays import DrawsByEntry
from backsim_core.report.tables import SUMMARIES, Table, as_csv, summary_table

TABLES = (*SUMMARIES, "draws")
_LABEL_COLUMNS = {"parameters": 1}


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


def csv_text(result: Contents, name: str | None) -> str:
    _, table = _choose(result, name)
    return as_csv(table)


def time_axis(labels: list[Any]) -> Any:
    """Numbers as they are; dates as datetime64, in UTC if they have a zone."""
    if not labels or not isinstance(labels[0], str):
        return np.array(labels)
    moments = (datetime.fromisoformat(f"{x}-01" if len(x) == 7 else x) for x in labels)
    plain = [m.astimezone(UTC).replace(tzinfo=None) if m.tzinfo else m for m in moments]
    return np.array(plain, dtype="datetime64[us]")


def _choose(result: Contents, name: str | None) -> tuple[str, Table]:
    if name is not None and name not in TABLES:
        raise ValueError(f"There is no table {name!r}. The tables are {', '.join(TABLES)}.")
    held = [each for each in SUMMARIES if getattr(result, each)]
    held += ["draws"] if result.task == "sample" and result.parameters else []
    name = name or next(iter(held), "states")
    if name not in held:
        others = ", ".join(held) or "only its log-likelihood"
        raise BacksimError("no_such_table", f"This result has no {name}. It has {others}.")
    return name, _draws(result) if name == "draws" else summary_table(result.to_dict(), name)


def _draws(result: Contents) -> Table:
    arrays = DrawsByEntry(result.axes, result.arrays)
    draws = np.stack([arrays[f"parameters/{name}"] for name in result.parameters], axis=-1)
    rows = [[*place, *draws[place].tolist()] for place in np.ndindex(draws.shape[:2])]
    return ["chain", "draw", *result.parameters], rows
