"""HTML in which every string is text unless it was built here."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

MOST_CHARTS = 24
"""In one section."""
_MOST_TABLE_ROWS = 200
_MOST_NAMES = 30


class Markup(str):
    """Safe to put in a document as it is."""


def join(parts: Iterable[Any]) -> Markup:
    return Markup("".join(p if isinstance(p, Markup) else escape(str(p)) for p in parts))


def tag(name: str, kind: str, *children: Any, **attributes: Any) -> Markup:
    """`kind` is the element's class."""
    named = {"class": kind} if kind else {}
    named |= {key.replace("_", "-"): str(value) for key, value in attributes.items()}
    listed = "".join(f' {key}="{escape(value)}"' for key, value in named.items())
    return Markup(f"<{name}{listed}>{join(children)}</{name}>")


def section(title: str, *parts: Markup) -> Markup:
    """Nothing, if it would be empty."""
    return tag("section", "", tag("h2", "", title), *parts) if any(parts) else Markup()


def note(text: str) -> Markup:
    return tag("p", "note", text) if text else Markup()


def grid(kind: str, figures: Iterable[Markup]) -> Markup:
    content = join(figures)
    return tag("div", f"charts {kind}", content) if content else content


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> Markup:
    """The first cell of each row names it."""
    if not rows:
        return Markup()
    head = tag("tr", "", *(tag("th", "", name, scope="col") for name in header))
    body = [
        tag("tr", "", tag("th", "", name, scope="row"), *(tag("td", "", cell) for cell in cells))
        for name, *cells in rows[:_MOST_TABLE_ROWS]
    ]
    whole = tag("table", "", tag("thead", "", head), tag("tbody", "", *body))
    rest = left_out([row[0] for row in rows[_MOST_TABLE_ROWS:]])
    return join([tag("div", "scroll", whole, tabindex=0), rest])


def facts(kind: str, values: Iterable[tuple[str, Any]]) -> Markup:
    pairs = [tag("div", "", tag("dt", "", name), tag("dd", "", value)) for name, value in values]
    return tag("dl", kind, *pairs) if pairs else Markup()


def left_out(names: Sequence[str]) -> Markup:
    listed = ", ".join(names[:_MOST_NAMES]) + (", …" if len(names) > _MOST_NAMES else "")
    return note(f"{len(names):,} more in the result, not shown here: {listed}" if names else "")


def number(value: float | None, spread: float | None = None) -> str:
    """Four figures; or, with a `spread`, enough to show that to two, and at least three."""
    if value is None:
        return "\N{EN DASH}"
    if isinstance(value, int):
        return f"{value:,}"
    if value == 0:
        return "0"
    size = math.floor(math.log10(abs(value)))
    last = (
        min(size - 1 - (value != spread), math.floor(math.log10(spread)) - 1)
        if spread
        else size - 3
    )
    last = max(last, size - 14)
    if -5 < size < 9:
        return f"{value:,.{max(0, -last)}f}"
    return f"{value:.{size - last}e}"


def as_text(value: Any) -> str:
    """Any JSON value."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return number(value)
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list):
        more = ", …" if len(value) > _MOST_NAMES else ""
        return ", ".join(map(as_text, value[:_MOST_NAMES])) + more
    if isinstance(value, dict):
        return as_text([f"{name}: {as_text(part)}" for name, part in value.items()])
    return str(value)
