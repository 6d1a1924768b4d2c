"""Match the names that a model uses to the headers that its data has."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from backsim_core.errors import JobError, suggestion

UNNAMED_COLUMN = "column_1"
_UNIT = re.compile(r"(?:\s*[(\[{]|\s+/|,|\s+in\s|\s*[°%]).*", re.DOTALL)
_LONGEST_HEADER = 200


def _letters(name: str) -> str:
    """Without case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name.casefold())))


# From the closest likeness to the loosest: the first under which any header matches decides.
_LIKENESSES: list[Callable[[str], str]] = [
    str.strip,
    lambda name: name.strip().casefold(),
    _letters,
    lambda name: _letters(_UNIT.sub("", name)),
]


def find_header(name: str, headers: Sequence[str]) -> str | None:
    if name in headers:
        return name
    for likeness in _LIKENESSES:
        # A unit that the name itself gives must match, so it is never taken off the name.
        key = _letters(name) if likeness is _LIKENESSES[-1] else likeness(name)
        found = [h for h in headers if key and len(h) <= _LONGEST_HEADER and likeness(h) == key]
        if len(found) > 1:
            raise JobError(
                "ambiguous_data",
                f"The columns {found[0]!r} and {found[1]!r} both match '{name}'. Choose one, as "
                f"in columns: {{{name}: {found[0]!r}}}.",
            )
        if found:
            return found[0]
    return None


def match_headers(
    names: Sequence[str], time: str | None, mapping: Mapping[str, str], headers: Sequence[str]
) -> dict[str, str]:
    """The header for each of the model's `names`, and for `time`, where there is one."""
    found = {name: find_header(header, headers) for name, header in mapping.items()}
    found |= {name: name for name in names if name in headers and name not in mapping}
    # A model that reads both b and B must not get one column for the two.
    free = [header for header in headers if header not in found.values()]
    claimed: dict[str, str] = {}
    for name in names:
        if name not in found and (header := find_header(name, free)):
            if header in claimed:
                raise JobError(
                    "ambiguous_data",
                    f"The column {header!r} matches both '{claimed[header]}' and '{name}'. Say "
                    "which it is in 'columns'.",
                )
            found[name], claimed[header] = header, name
    if time is not None and time not in found:
        found[time] = find_header(time, headers)
    if len(names) == 1 and names[0] not in found and list(headers) == [UNNAMED_COLUMN]:
        found[names[0]] = UNNAMED_COLUMN
    return {name: header for name, header in found.items() if header is not None}


def check_mapping(
    names: Sequence[str], time: str | None, mapping: Mapping[str, str], data: Mapping[str, Any]
) -> None:
    for name, header in mapping.items():
        if name not in names and name != time:
            hint = f" Write it as {{{header}: {name!r}}}." if header in names else ""
            raise JobError(
                "invalid_job",
                f"'columns' maps the model's names to the data's headers, but the model reads no "
                f"'{name[:100]}'.{hint or suggestion(name, names)}",
            )
        if data and find_header(header, list(data)) is None:
            hint = suggestion(header, data) or f" It has: {', '.join(list(data)[:30])}."
            message = f"'columns' maps '{name}' to {header[:100]!r}, which the data lacks.{hint}"
            raise JobError("missing_column", message)
