"""The smallest jobs that reach all the compiled code of the methods that use structure."""

from typing import Any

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


def _smoothing(model: str, name: str, **options: Any) -> dict[str, Any]:
    method = {"name": name, "trajectories": 2, **options}
    return {"task": "smooth", "model": model, "data": {"y": [0.3, 0.9]}, "method": method}


_SWEEPS = {"particles": 2, "chains": 1, "warmup": 0, "draws": 4}
STRUCTURED_JOBS = [
    _smoothing(_LEVEL, "pgas", marginalize=True, **_SWEEPS),
    _smoothing(_LEVEL, "kalman"),
    _smoothing(_REGIMES, "forward_backward"),
]
