"""Time the Kalman filter and smoother beside statsmodels, and check that they agree.

    python benchmarks/kalman.py

Times are CPU microseconds a row, the best of five, with compilation and set-up left out.
"""

import time
from collections.abc import Callable

import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from backsim_core import engine
from backsim_core.algorithms.kalman.kalman import Kalman
from backsim_core.methods.request import parse_request
from backsim_core.numerics.streams import new_stream

ROWS = 2000
RNG = np.random.default_rng(1)
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The transition, the sds of the states' noise, and the design."""


def seasonal() -> Matrices:
    transition = np.eye(13, k=-1)
    transition[:3] = 0
    transition[0, :2] = transition[1, 1] = 1
    transition[2, 2:] = -1
    return transition, np.array([0.5, 0.05, 0.1] + [0] * 10), np.eye(13)[[0]] + np.eye(13)[[2]]


def dense(states: int, series: int) -> Matrices:
    transition = 0.9 * np.linalg.qr(RNG.normal(size=(states, states)))[0]
    return transition, np.ones(states), RNG.normal(size=(series, states))


def model_text(transition: np.ndarray, sds: np.ndarray, design: np.ndarray) -> str:
    def combination(row: np.ndarray, when: str) -> str:
        return " + ".join(f"{a} * x{j}{when}" for j, a in enumerate(row) if a)

    lines = ["initial:", *(f"  x{i} ~ Normal(0, 10)" for i in range(len(sds))), "transition:"]
    for i, (row, sd) in enumerate(zip(transition, sds, strict=True)):
        mean = combination(row, "[t-1]")
        lines.append(f"  x{i} ~ Normal({mean}, {sd})" if sd else f"  x{i} = {mean}")
    seen = [f"  y{i} ~ Normal({combination(row, '')}, 1)" for i, row in enumerate(design)]
    return "\n".join([*lines, "observation:", *seen])


def microseconds(function: Callable[[], object]) -> float:
    times = []
    for _ in range(6):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times[1:]) / ROWS * 1e6


def compare(name: str, matrices: Matrices, missing: float) -> None:
    transition, sds, design = matrices
    y = RNG.normal(size=(ROWS, len(design)))
    y[RNG.random(y.shape) < missing] = np.nan
    data = {f"y{i}": [None if v != v else v for v in line] for i, line in enumerate(y.T.tolist())}
    job = {"task": "smooth", "model": model_text(*matrices), "data": data, "method": "kalman"}
    ours = Kalman(engine.prepare(parse_request(job), None).problem)
    rival = SimulationSmoother(len(design), len(sds), np.count_nonzero(sds))
    rival.bind(y)
    rival["transition"], rival["design"], rival["obs_cov"] = transition, design, np.eye(len(design))
    rival["selection"], rival["state_cov"] = (
        np.eye(len(sds))[:, sds > 0],
        np.diag(sds[sds > 0] ** 2),
    )
    rival.initialize_known(np.zeros(len(sds)), 100 * np.eye(len(sds)))
    rival.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    np.testing.assert_allclose(ours.filter(), rival.loglike(), rtol=1e-8)
    np.testing.assert_allclose(ours.smoothed().means, rival.smooth().smoothed_state.T, atol=1e-6)
    simulator, stream = rival.simulation_smoother(simulation_output=1), new_stream(1)
    pairs = [
        (ours.log_likelihood, rival.loglike),
        (lambda: (ours.filter(), ours.smoothed()), rival.smooth),
        (lambda: (ours.filter(), ours.draw_paths(stream, 1)), simulator.simulate),
    ]
    cells = [f"{microseconds(a):.2f} / {microseconds(b):.2f}" for a, b in pairs]
    print(f"| {name} | {missing:.0%} | {' | '.join(cells)} |")


if __name__ == "__main__":
    print("Each cell is Backsim / statsmodels.\n")
    print("| model | missing | log-likelihood | smoother | one path |\n|---|---|---|---|---|")
    for name, matrices in {
        "local level": (np.eye(1), np.ones(1), np.eye(1)),
        "4 states, 2 series": dense(4, 2),
        "trend and monthly season, 13 states": seasonal(),
        "30 states, 10 series": dense(30, 10),
    }.items():
        for missing in (0.0, 0.1):
            compare(name, matrices, missing)
