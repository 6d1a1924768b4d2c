"""Jobs through the public interface, and the models that several experiments share."""

from pathlib import Path
from typing import Any

import numpy as np

import backsim

EXAMPLES = Path(__file__).parents[2] / "examples"
# Lindsten and Schön force the state at the old time; examples/growth does so at the new one.
BS_GROWTH = """
parameters:
  process
  noise
initial:
  x ~ Normal(0, var=5)
transition:
  pull = x[t-1] / 2 + 25 * x[t-1] / (1 + x[t-1]^2)
  x ~ Normal(pull + 8 * cos(1.2 * (t - 1)), var=process)
observation:
  y ~ Normal(x^2 / 20, var=noise)
"""
# The papers' filters resample at every row.
EVERY_ROW = {"ess_threshold": 1}


def run(task: str, job: dict[str, Any], seed: int, name: str, **options: Any) -> backsim.Result:
    """`job` holds the model, the data and any fixed or starting values."""
    method = {"name": name, **options}
    return backsim.run(task=task, method=method, seed=seed, checks=False, progress=False, **job)


def simulate(
    model: str | Path, rows: int, seed: int = 1, **truth: float
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """One series: its observed columns, and the path of the state `x`."""
    result = backsim.run(
        task="simulate", model=model, steps=rows, parameters=truth, seed=seed, progress=False
    )
    columns = {name: result.arrays[f"observations/{name}"][0] for name in result.observations}
    return columns, result.arrays["states/x"][0]
