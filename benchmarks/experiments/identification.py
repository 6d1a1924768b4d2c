"""The two running examples of Schön et al. (2015): their Figures 1 and 2."""

from typing import Any

import numpy as np
from measuring import header, line
from scipy import stats

import backsim
from experiments import quadrature
from experiments.jobs import EXAMPLES, run, simulate
from experiments.study import EXACT, Study
from experiments.summaries import with_error

LINEAR = """
parameters:
  theta ~ Gamma(shape=0.01, rate=0.01)
initial:
  x ~ Normal(0, precision=0.51 * theta)
transition:
  x ~ Normal(0.7 * x[t-1], precision=theta)
observation:
  y ~ Normal(0.5 * x, var=0.1)
"""
PRECISION_PRIOR = stats.gamma(0.01, scale=100)


def linear(study: Study) -> None:
    rows, draws = 100, study.size(10_000, 1000)
    data, _ = simulate(LINEAR, rows, theta=1)
    job = {"model": LINEAR, "data": data}
    # The series is one normal vector, whose covariance has the same axes at every theta.
    lags = abs(np.subtract.outer(range(rows), range(rows)))
    spreads, directions = np.linalg.eigh(0.25 * 0.7**lags / 0.51)
    turned = data["y"] @ directions

    def log_likelihood(theta: float) -> float:
        return stats.norm.logpdf(turned, 0, np.sqrt(spreads / theta + 0.1)).sum()

    best, thetas = quadrature.peak(log_likelihood, [1]), np.linspace(0.2, 5, 481)
    heights = np.array([log_likelihood(theta) for theta in thetas])
    masses = np.exp(heights - best.height) * PRECISION_PRIOR.pdf(thetas)
    fits = {
        "kalman_ml": run("fit", job, 2, "kalman_ml", starts=1),
        "kalman_em": run("fit", job, 2, "kalman_em", starts=1, iterations=100, refine=False),
    }
    samples = {
        name: run("sample", job, 2, name, chains=1, warmup=draws, draws=draws, **options)
        for name, options in {"kalman_mh": {}, "kalman_gibbs": {"interweave": False}}.items()
    }
    _print_fits(fits, {"theta": 4}, best)
    _print_posteriors(samples, {"theta": (thetas, masses, 3)})
    with study.plot(columns=2, sharex=True) as (posterior, likelihood):
        _draw_posterior(posterior, "theta", samples, thetas, masses)
        likelihood.plot(thetas, heights, **EXACT)
        for (name, fit), marker in zip(fits.items(), ("C2o", "C3x"), strict=True):
            point = fit.parameters["theta"]["estimate"], fit.log_likelihood
            likelihood.plot(*point, marker, label=name, markersize=9)
        likelihood.set(xlabel="theta", ylabel="log-likelihood", xlim=(0.4, 2.8))
        likelihood.set_ylim(best.height - 12, best.height + 1)
        likelihood.legend(loc="lower center")


def varve(study: Study) -> None:
    thickness = np.array(backsim.read_data(EXAMPLES / "varve" / "data.csv")["thickness"])
    job = {"model": EXAMPLES / "varve" / "model.txt", "data": thickness}
    grid = np.linspace(-2.5, 2.5, 81)
    likelihoods = stats.gamma.pdf(thickness[:, None], 6.25, scale=np.exp(grid) / 0.256)

    def log_likelihood(phi: float, tau: float) -> float:
        return quadrature.autoregression_log_likelihood(grid, phi, 1 / tau, likelihoods)

    if not study.is_quick:  # a particle fit takes seconds to judge its estimate, however short
        begun = job | {"start": {"phi": 0.95, "tau": 10}}
        fits = {
            "gradient": run("fit", begun, 2, "gradient", iterations=250, refine=False),
            "psaem": run("fit", begun, 2, "psaem", refine=False),
        }
        _print_fits(fits, {"phi": 4, "tau": 2}, quadrature.peak(log_likelihood, [0.95, 50]))

    points = study.size(40, 16)
    phis, taus = np.linspace(0.84, 0.998, points), np.linspace(12, 150, points)
    heights = np.array([[log_likelihood(phi, tau) for tau in taus] for phi in phis])
    masses = np.exp(heights - heights.max()) * PRECISION_PRIOR.pdf(taus)
    marginals = {"phi": (phis, masses.sum(axis=1), 4), "tau": (taus, masses.sum(axis=0), 2)}
    samplers = study.size(
        {
            "pmmh": {"particles": 1000, "warmup": 1000, "draws": 4000},
            "pgas": {"particles": 20, "warmup": 2000, "draws": 13_000},
        },
        {"pgas": {"particles": 20, "warmup": 200, "draws": 800}},
    )
    samples = {
        name: run("sample", job, 2, name, chains=1, **options) for name, options in samplers.items()
    }
    _print_posteriors(samples, marginals)
    with study.plot(columns=2) as panels:
        for axes, (name, (values, marginal, _)) in zip(panels, marginals.items(), strict=True):
            _draw_posterior(axes, name, samples, values, marginal)


def _print_fits(
    fits: dict[str, backsim.Result], digits: dict[str, int], exact: quadrature.Peak
) -> None:
    header("maximum by", *digits, "log-likelihood")
    for method, fit in fits.items():
        cells = (f"{fit.parameters[name]['estimate']:.{kept}f}" for name, kept in digits.items())
        error = f" ± {fit.log_likelihood_se:.3f}" if fit.log_likelihood_se else ""
        line(f"`{method}`", *cells, f"{fit.log_likelihood:.3f}{error}")
    cells = (f"{value:.{kept}f}" for value, kept in zip(exact.point, digits.values(), strict=True))
    line("exact", *cells, f"{exact.height:.3f}")


def _print_posteriors(
    samples: dict[str, backsim.Result], marginals: dict[str, tuple[np.ndarray, np.ndarray, int]]
) -> None:
    """`marginals` holds each parameter's grid, its exact masses and the digits to print."""
    header("posterior of", "by", "mean", "sd")
    for name, (values, masses, digits) in marginals.items():
        for method, result in samples.items():
            found = result.parameters[name]
            mean = with_error(found["mean"], found["mcse"], digits)
            line(name, f"`{method}`", mean, f"{found['sd']:.{digits}f}")
        line(name, "exact", *(f"{each:.{digits}f}" for each in quadrature.moments(values, masses)))


def _draw_posterior(
    axes: Any, name: str, samples: dict[str, backsim.Result], values: np.ndarray, masses: np.ndarray
) -> None:
    for method, result in samples.items():
        draws = result.arrays[f"parameters/{name}"].ravel()
        axes.hist(draws, 25, density=True, histtype="step", label=method, linewidth=1.3)
    axes.plot(values, masses / np.trapezoid(masses, values), label="exact", **EXACT)
    axes.set(xlabel=name, ylabel="posterior density")
