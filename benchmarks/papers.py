"""Rerun the papers' experiments, print the tables of docs/papers.md and draw its plots.

    python benchmarks/papers.py [--quick] [--plots FOLDER] [NAME ...]

Seeds are fixed, so only the times change between runs. They are CPU times of this process.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from experiments import bs_gibbs, bs_psaem, bs_smoothing, identification, mh_smoother, refreshed
from experiments.study import Study
from measuring import timed

PLOTS = Path(__file__).parents[1] / "docs" / "papers"
EXPERIMENTS: dict[str, Callable[[Study], None]] = {
    "bs-1.1": bs_gibbs.against_single_state,
    "bs-3.3": bs_smoothing.particles_and_trajectories,
    "bs-table-3.1": bs_smoothing.early_stopping,
    "bs-5.1": bs_smoothing.pimh_estimators,
    "bs-5.2": partial(bs_gibbs.mixing, "pg"),
    "bs-5.4": partial(bs_gibbs.mixing, "pgbs"),
    "bs-5.6": partial(bs_gibbs.mixing, "pgas"),
    "bs-5.8": bs_psaem.noise_variances,
    "id-linear": identification.linear,
    "id-varve": identification.varve,
    "rbs-3": refreshed.autocorrelations,
    "mhs-table-1": mh_smoother.errors,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    known = ", ".join(EXPERIMENTS)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {known}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument(
        "--plots", type=Path, metavar="FOLDER", help="docs/papers by default; none with --quick"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment is named {', '.join(unknown)}; choose from {known}")

    plots = options.plots or (None if options.quick else PLOTS)
    for name in options.names or EXPERIMENTS:
        print(f"## {name}", flush=True)
        study = Study(options.quick, plots and plots / f"{name}.png")
        seconds, _ = timed(EXPERIMENTS[name], study)
        print(f"\n{seconds:.1f} CPU seconds.\n", flush=True)


if __name__ == "__main__":
    main()
