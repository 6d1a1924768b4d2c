"""What the benchmarks share: a clock, Markdown tables, and one model."""

import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

# Example 3.3 of Lindsten and Schön (2013). The gap is for the observation's sd.
TRACK = """
initial:
  x ~ Normal(0, 1)
  v ~ Normal(0, 1)
transition:
  [x, v] ~ MvNormal([x[t-1] + v[t-1], v[t-1]], cov=[[1/3, 1/2], [1/2, 1]])
observation:
  y ~ Normal(x, {})
"""
_Value = TypeVar("_Value")


def timed(function: Callable[..., _Value], *arguments: Any) -> tuple[float, _Value]:
    began = time.process_time()
    value = function(*arguments)
    return time.process_time() - began, value


def line(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    line(*cells)
    print("|---" * len(cells) + "|")


def rms(values: Iterable[Any]) -> float:
    return float(np.sqrt(np.mean(np.square(list(values)))))
