"""The smallest jobs that together reach all the compiled code."""

from typing import Any

from backsim_core.jobs import engine
from backsim_core.jobs.request import EXAMPLE_JOBS, parse_request
from backsim_core.numerics import variates

_LEVEL = """\
initial:
  x ~ Normal(0, 1)
transition:
  x ~ Normal(x[t-1], 1)
observation:
  y ~ Normal(x, 1)
"""
_REGIMES = _LEVEL.replace("Normal(0, 1)", "Bernoulli(0.5)").replace(
    "Normal(x[t-1], 1)", "Bernoulli(0.2 + 0.6 * x[t-1])"
)
_TWO_ROWS = {"task": "smooth", "data": {"y": [0.3, 0.9]}}
_SMOOTH, _SAMPLE = EXAMPLE_JOBS["smooth"], EXAMPLE_JOBS["sample"]
_BRIEF = {"particles": 8, "chains": 1, "warmup": 2, "draws": 8}
_METHODS: list[tuple[dict[str, Any], dict[str, Any]]] = [
    (_TWO_ROWS | {"model": _LEVEL}, {"name": "pgas", "marginalize": True, **_BRIEF}),
    (_TWO_ROWS | {"model": _LEVEL}, {"name": "kalman", "trajectories": 2}),
    (_TWO_ROWS | {"model": _REGIMES}, {"name": "forward_backward", "trajectories": 2}),
    (EXAMPLE_JOBS["simulate"], {}),
    (EXAMPLE_JOBS["filter"], {"name": "particle_filter", "particles": 16}),
    (_SMOOTH, {"name": "ffbsi", "particles": 16}),
    (_SMOOTH, {"name": "ffbsi", "backward": "mh", "particles": 16}),
    (_SMOOTH, {"name": "mh_ffbp", "steps": 1, "particles": 16}),
    (_SMOOTH, {"name": "mh_marginal", "particles": 16}),
    (_SMOOTH, {"name": "fixed_lag", "particles": 16}),
    (_SAMPLE, {"name": "pmmh", "states": "weighted", **_BRIEF}),
    (_SAMPLE, {"name": "pgbs", **_BRIEF}),
    (_SAMPLE, {"name": "pgas", **_BRIEF}),
    (_SAMPLE | {"task": "fit"}, {"name": "psaem", "iterations": 1, "starts": 1, "tolerance": 0.3}),
]


def warm_up() -> None:
    """Compile every algorithm, or load it from disk, so that no job has to."""
    for job, method in _METHODS:
        engine.run(engine.prepare(parse_request(job | {"method": method}), None))
    for name in variates.VARIATES:
        variates.routine(name)
