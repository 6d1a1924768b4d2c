"""The smallest jobs that reach all the compiled code of the particle smoothers."""

from typing import Any

_METHODS: list[dict[str, Any]] = [
    {"name": "ffbsi", "backward": "mh"},
    {"name": "mh_ffbp", "steps": 1},
    {"name": "mh_marginal"},
    {"name": "fixed_lag"},
]


def smoother_jobs(job: dict[str, Any]) -> list[dict[str, Any]]:
    return [{**job, "method": {**method, "particles": 16}} for method in _METHODS]
