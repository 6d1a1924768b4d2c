"""Read the files that a job can name: its model, its data and the job file itself."""

import codecs
import json
import os
import warnings
from pathlib import Path
from typing import Any

from backsim._errors import DataWarning, InvalidJobError
from backsim_core.errors import JobError
from backsim_core.jobs.tables import read_table


def read_text(path: Path, role: str) -> str:
    content = _read_bytes(path, role)
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise _unreadable(path, role, "it is not UTF-8 text") from None


def read_columns(path: Path) -> dict[str, list[Any]]:
    try:
        table = read_table(_read_bytes(path, "data"))
    except JobError as error:
        raise InvalidJobError(error.code, f"{path}: {error.message}") from None
    for warning in table.warnings:
        warnings.warn(f"{path}: {warning['message']}", DataWarning, stacklevel=2)
    return table.columns


def read_job(path: Path) -> dict[str, Any]:
    """Return a job file's fields, with the files that it names as paths."""
    text = read_text(path, "job")
    try:
        fields = _parse_json(text) if path.suffix.lower() == ".json" else _parse_yaml(text)
    except (ValueError, RecursionError) as error:
        raise _unreadable(path, "job", str(error)) from None
    if not isinstance(fields, dict) or not all(isinstance(name, str) for name in fields):
        raise _unreadable(path, "job", "it must map fields to values, as in 'task: sample'")
    for name in ("model", "data"):
        value = fields.get(name)
        # No model fits on one line.
        if isinstance(value, str) and "\n" not in value:
            fields[name] = path.parent / os.path.expanduser(value)
    return fields


def _parse_json(text: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = {}
        for key, value in pairs:
            if key in mapping:
                raise ValueError(f'found duplicate key "{key}"')
            mapping[key] = value
        return mapping

    return json.loads(text, object_pairs_hook=without_repeats)


def _parse_yaml(text: str) -> Any:
    from ruamel.yaml import YAML
    from ruamel.yaml.error import MarkedYAMLError, YAMLError

    try:
        # The pure parser is the one that follows YAML 1.2: 1e-3 is a number and `on` is a name.
        return YAML(typ="safe", pure=True).load(text)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = error.problem or error.context
        raise ValueError(f"line {mark.line + 1}, column {mark.column + 1}: {problem}") from None
    except (YAMLError, TypeError, LookupError) as error:  # the last two come from misused tags
        raise ValueError(f"it is not valid YAML ({error})") from None


def _read_bytes(path: Path, role: str) -> bytes:
    try:
        return Path(os.path.expanduser(path)).read_bytes()
    except (OSError, ValueError) as error:
        raise _unreadable(path, role, getattr(error, "strerror", None) or str(error)) from None


def _unreadable(path: Path, role: str, reason: str) -> InvalidJobError:
    return InvalidJobError("unreadable_file", f"Cannot read the {role} file {path}: {reason}.")
