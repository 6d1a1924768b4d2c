"""Small models with known answers, shared by the tests of several methods."""

import numpy as np

from tests.core.exact import Linear

NAN = float("nan")

AR = """
initial:
  x ~ Normal(0.5, 1.2)
transition:
  x ~ Normal(0.8 * x[t-1], 0.7)
observation:
  y ~ Normal(x, 0.9)
"""
AR_EXACT = Linear(0.5, 1.44, 0.8, 0.49, 1.0, 0.81)
AR_DATA = {"y": [NAN, 1.3, -0.4, NAN, 0.9, 2.1, 0.2, NAN]}

PLANE = """
constants:
  A = [[1, 0.5], [-0.2, 0.7]]
inputs: u
initial:
  [p, v] ~ MvNormal([0, 1], cov=[[1, 0.4], [0.4, 2]])
transition:
  [p, v] ~ MvNormal(A @ [p[t-1], v[t-1]] + [0, u], cov=[[0.5, 0.3], [0.3, 0.8]])
observation:
  [a, b] ~ MvNormal([p, p + v], cov=[[1, -0.6], [-0.6, 2]])
"""
PLANE_DATA = {
    "u": [NAN, 0.0, 2.0, 0.0, -1.0, 0.0],
    "a": [0.4, NAN, 1.9, NAN, 3.5, 3.1],
    "b": [NAN, 1.5, 4.0, NAN, 3.3, NAN],
}
PLANE_Y = np.transpose([PLANE_DATA["a"], PLANE_DATA["b"]])
PLANE_EXACT = Linear(
    [0, 1],
    [[1, 0.4], [0.4, 2]],
    [[1, 0.5], [-0.2, 0.7]],
    [[0.5, 0.3], [0.3, 0.8]],
    [[1, 0], [1, 1]],
    [[1, -0.6], [-0.6, 2]],
    push=[[0, u] for u in PLANE_DATA["u"]],
)


def one_state(
    initial="Normal(0, 1)", transition="Normal(x[t-1], 1)", observation="Normal(x, 1)", head=""
):
    blocks = f"initial:\n  x ~ {initial}\ntransition:\n  x ~ {transition}\n"
    return f"{head}\n{blocks}observation:\n  y ~ {observation}\n".lstrip()
