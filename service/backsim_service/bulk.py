"""Refuse a body that is small enough as bytes, but would not be once it is parsed.

Two bytes of text can become a hundred as Python objects, so separators are counted first.
"""

from typing import Any

from backsim_service.problems import Refusal, past_limit
from backsim_service.settings import ServiceSettings


def check_json_text(content: bytes, settings: ServiceSettings) -> None:
    _check_values(sum(map(content.count, b",[{")), settings)


def check_json_fields(document: Any, settings: ServiceSettings) -> None:
    """Validation makes a record of each wrong field, and looks two objects deep."""
    if not isinstance(document, dict):
        return
    fields = len(document) + sum(len(part) for part in document.values() if isinstance(part, dict))
    if fields > settings.max_body_fields:
        found = f"The body has {fields:,} named fields"
        raise _refusal(found, "max_body_fields", settings, "Send data as lists, one a column")


def _check_values(values: int, settings: ServiceSettings) -> None:
    if values > settings.max_body_values:
        found = f"The body has about {values:,} values"
        raise _refusal(found, "max_body_values", settings, "Send fewer rows or columns")


def _refusal(found: str, limit: str, settings: ServiceSettings, remedy: str) -> Refusal:
    return Refusal(
        422, "limit_exceeded", past_limit(found, limit, getattr(settings, limit), remedy)
    )
