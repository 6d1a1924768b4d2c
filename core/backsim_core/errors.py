"""The errors whose messages are meant for the user."""

from collections.abc import Iterable
from difflib import get_close_matches


class JobError(Exception):
    """A job cannot be accepted or cannot go on. `code` is stable; `message` names the cause."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message


class ModelError(JobError):
    """A fault at a place in the model's text. Lines and columns count from 1."""

    def __init__(self, reason: str, line: int, column: int, code: str = "invalid_model") -> None:
        super().__init__(code, f"line {line}, column {column}: {reason}")
        self.reason = reason
        self.line = line
        self.column = column


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return ' Did you mean ...?' for the closest known name, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = get_close_matches(name.lower()[:100], by_lower_case, n=1, cutoff=0.6)
    return f" Did you mean '{by_lower_case[close[0]]}'?" if close else ""


def shown_number(value: float) -> str:
    """In six digits, unless they would make it look like a whole number that it is not."""
    brief = f"{value:g}"
    return (
        repr(float(value)).removesuffix(".0")
        if float(brief).is_integer() and float(brief) != value
        else brief
    )
