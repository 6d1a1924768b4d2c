"""Give a job's columns the names that its model uses, wherever the data came from."""

from collections.abc import Sequence
from typing import Any

from backsim_core.data.headers import UNNAMED_COLUMN, check_mapping, match_headers
from backsim_core.data.tables.dates import read_dates
from backsim_core.data.times import moment_of
from backsim_core.engine.entries import columns_by_entry, headers_by_entry, values_by_entry
from backsim_core.methods.request import JobRequest
from backsim_core.model.model import Model

Columns = dict[str, list[Any]]


def with_model_names(request: JobRequest, model: Model) -> JobRequest:
    """The same job with no need of `columns`, with arrays by entry, and with dates in ISO 8601."""
    tables = {"data": request.data, "future": request.future}
    request = request.model_copy(
        update={field: table and columns_by_entry(model, table) for field, table in tables.items()}
        | {
            "parameters": values_by_entry(model, "parameters", request.parameters),
            "start": values_by_entry(model, "start", request.start),
        }
    )
    mapping, time = headers_by_entry(model, request.columns or {}, request.data or {}), request.time
    check_mapping(model.columns, time, mapping, request.data or {})
    inputs = [name for name in model.columns if name not in model.observed]

    def renamed(table: Columns | None, names: Sequence[str]) -> Columns | None:
        if not table:
            return table
        headers = match_headers(names, time, mapping, list(table))
        unused = table.keys() - headers.values() - mapping.keys()
        columns = {header: cells for header, cells in table.items() if header in unused}
        columns |= {name: table[header] for name, header in headers.items()}
        if time is not None and time in columns:
            columns[time] = _as_iso(time, columns[time])
        return columns

    data = renamed(request.data, inputs if request.task == "simulate" else model.columns)
    is_bare = list(request.future or ()) == [UNNAMED_COLUMN]
    future = renamed(request.future, inputs if is_bare else model.columns)
    [start_time] = _as_iso("start_time", [request.start_time])
    return request.model_copy(
        update={"data": data, "future": future, "start_time": start_time, "columns": None}
    )


def _as_iso(name: str, labels: list[Any]) -> list[Any]:
    try:
        for label in labels:
            if isinstance(label, str):
                moment_of(label)
    except ValueError:
        dates = read_dates(name, labels, None)
        # A job has nowhere to state an assumption, so such dates are left to be refused.
        if dates and not dates.assumption:
            return dates.labels
    return labels
