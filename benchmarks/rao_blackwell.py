"""Measure what integrating out the linear states gains, at equal numbers of particles.

    python benchmarks/rao_blackwell.py

The variance is that of a state's estimated mean over 40 seeds, averaged over 200 rows.
"""

import time
from typing import Any

import numpy as np

from backsim_core import engine
from backsim_core.methods.request import parse_request

ROWS, SEEDS, PARTICLES, TRAJECTORIES = 200, 40, 500, 100
MODELS = {
    "switching": """
initial:
  s ~ Bernoulli(0.1)
  z ~ Normal(0, 1)
transition:
  s ~ Bernoulli(where(s[t-1] == 1, 0.8, 0.05))
  z ~ Normal(0.95 * z[t-1], where(s == 1, 1, 0.1))
observation:
  y ~ Normal(z, 0.5)
""",
    "mixed": """
initial:
  x ~ Normal(0, 1)
  a ~ Normal(0, 1)
  b ~ Normal(0, 1)
  c ~ Normal(0, 1)
transition:
  x ~ Normal(atan(x[t-1]) + a[t-1], 0.1)
  a ~ Normal(0.9 * a[t-1] + 0.3 * b[t-1], 0.1)
  b ~ Normal(0.9 * b[t-1] - 0.3 * c[t-1], 0.1)
  c ~ Normal(0.9 * c[t-1] + 0.3 * b[t-1], 0.1)
observation:
  y ~ Normal(0.1 * x * abs(x), 0.3)
  w ~ Normal(a - b + c, 0.3)
""",
}


def run(**fields: Any) -> Any:
    return engine.run(engine.prepare(parse_request(fields), None))


def measure(job: dict[str, Any], method: dict[str, Any]) -> tuple[dict[str, float], float]:
    """The variances by name, and the CPU seconds of a run."""
    run(**job, method=method)
    began = time.process_time()
    results = [run(**job, method=method, seed=seed).result for seed in range(SEEDS)]
    seconds = (time.process_time() - began) / SEEDS
    estimates = {
        name: [r["states"][name]["mean"] for r in results] for name in results[0]["states"]
    }
    estimates["log-likelihood"] = [r["log_likelihood"] for r in results]
    return {
        name: np.var(found, axis=0, ddof=1).mean() for name, found in estimates.items()
    }, seconds


if __name__ == "__main__":
    print("| model | methods | plain variance over marginalised | CPU ms |\n|---|---|---|---|")
    for name, model in MODELS.items():
        drawn = run(task="simulate", model=model, steps=ROWS, method={"trajectories": 1}, seed=1)
        data = {column: found["mean"] for column, found in drawn.result["observations"].items()}
        for task, plain, options in (
            ("filter", "particle_filter", {}),
            ("smooth", "ffbsi", {"trajectories": TRAJECTORIES}),
        ):
            job = {"task": task, "model": model, "data": data, "checks": False}
            (before, slow), (after, fast) = (
                measure(job, {"name": method, "particles": PARTICLES, **options})
                for method in (plain, f"rb_{plain}")
            )
            gains = ", ".join(f"{key} {before[key] / after[key]:.1f}" for key in before)
            print(
                f"| {name} | {plain}, rb_{plain} | {gains} | {slow * 1e3:.0f}, {fast * 1e3:.0f} |"
            )
