"""Make a job's fields plain JSON, so that a server and this process are given the same job."""

import math
import os
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

from backsim._columns import as_columns
from backsim._errors import InvalidJobError
from backsim._files import read_columns, read_text


def plain_job(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Read the files that the fields name, and convert their values. None means left out."""
    job = {name: value for name, value in fields.items() if value is not None}
    tables = {name: job.pop(name) for name in ("data", "future") if name in job}
    if "model" in job:
        job["model"] = _model_text(job["model"])
    try:
        job = {name: _plain(value, name) for name, value in job.items()}
    except RecursionError:
        raise _invalid("A field of the job contains itself.") from None
    options = job.pop("read", {})
    if not isinstance(options, dict):
        raise _invalid("'read' must map the reader's options to values, as in {decimal: comma}.")
    if options and not any(isinstance(table, str | os.PathLike) for table in tables.values()):
        raise _invalid("'read' holds options for a file, but neither 'data' nor 'future' is one.")
    for name, table in tables.items():
        if isinstance(table, str | os.PathLike):
            job[name] = read_columns(Path(table), options)
        else:
            job[name] = as_columns(table, job, is_future=name == "future")
    return job


def _invalid(message: str) -> InvalidJobError:
    return InvalidJobError("invalid_job", message)


def _model_text(model: Any) -> Any:
    if isinstance(model, os.PathLike):
        return read_text(Path(model), "model")
    # A string is never opened as a file: it may be text from a program's own users.
    if isinstance(model, str) and "\n" not in model and model.endswith(".txt"):
        raise _invalid(f"'model' is the model's text; to read a file, give Path({model!r}).")
    return model


def _plain(value: Any, place: str) -> Any:
    if hasattr(value, "items"):  # a mapping, or a pandas series of parameters
        return {str(key): _plain(item, f"{place}.{key}") for key, item in value.items()}
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item, f"{place}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        raise _invalid(f"{place} is {value}; it must be a finite number.")
    if isinstance(value, date):
        return value.isoformat()
    if value is None or isinstance(value, str | int | float):
        return value
    raise _invalid(f"{place} is a {type(value).__name__}, which a job cannot hold.")
