"""Particle Gibbs on stochastic volatility: Lindsten and Schön, Figures 1.1, 5.2, 5.4 and 5.6."""

import itertools

import numpy as np
from arviz_stats.base import array_stats
from measuring import header, line
from scipy import stats

from experiments import quadrature
from experiments.jobs import run, simulate
from experiments.study import Study
from experiments.summaries import autocorrelation, with_error

VOLATILITY = """
parameters:
  a
  theta ~ InverseGamma(0.01, 0.01)
initial:
  x ~ Normal(0, var=theta / (1 - a^2))
transition:
  x ~ Normal(a * x[t-1], var=theta)
observation:
  y ~ Normal(0, exp(x / 2))
"""


def against_single_state(study: Study) -> None:
    a, theta, rows, middle = 0.99, 0.01, 100, 49
    draws, warmup, lags = *study.size((45_000, 5000), (3000, 300)), 500
    data, _ = simulate(VOLATILITY, rows, a=a, theta=theta)
    grid = np.linspace(-5, 5, 201)
    exact = quadrature.GridModel(
        grid, theta / (1 - a**2), lambda x, _: a * x, theta, _likelihoods(data["y"], grid)
    )
    mean, sd = quadrature.moments(grid, exact.smooth(exact.filter()[1])[middle])

    job = {"model": VOLATILITY, "data": data, "parameters": {"a": a, "theta": theta}}
    lengths = {"chains": 1, "warmup": warmup, "draws": draws, "trajectories": draws}
    paths = run("smooth", job, 2, "pgbs", particles=15, **lengths).arrays["states/x"][0]
    chains = {
        "single-state Gibbs": _single_state(data["y"], a, theta, warmup + draws)[warmup:, middle],
        "PGBS, N = 15": paths[:, middle],
    }

    header("sampler", "mean of x₅₀", "sd", "autocorrelation at lag 10", "at lag 100", "bulk ESS")
    with study.plot(columns=2) as (trace, decay):
        for label, chain in chains.items():
            curve = autocorrelation(chain, mean, lags)
            estimate = with_error(chain.mean(), array_stats.mcse(chain[None]), 3)
            figures = f"{chain.std():.3f}", f"{curve[10]:.2f}", f"{curve[100]:.2f}"
            line(label, estimate, *figures, f"{array_stats.ess(chain[None]):,.0f}")
            trace.plot(chain[:1000], label=label, linewidth=0.6, zorder=curve[10])
            decay.plot(curve)
        trace.set(xlabel="iteration", ylabel="x₅₀")
        decay.set(xlabel="lag", ylabel="autocorrelation of x₅₀")
    line("quadrature", f"{mean:.3f}", f"{sd:.3f}", "", "", "")


def mixing(kernel: str, study: Study) -> None:
    a, theta, lags = 0.9, 0.25, 150
    # Draws by rows and particles: the largest sweeps cost a hundred times the smallest.
    draws = study.size(
        {
            100: {5: 20_000, 20: 20_000, 100: 10_000, 1000: 4000},
            1000: {5: 12_000, 20: 12_000, 100: 6000, 1000: 2000},
        },
        {100: {5: 1000}},
    )
    header("T", "N", "draws", "mean of θ", "exact", "autocorrelation at lag 50", "x₁ moves")
    with study.plot(columns=len(draws), sharey=True, squeeze=False) as panels:
        for axes, (rows, by_particles) in zip(panels.flat, draws.items(), strict=True):
            data, _ = simulate(VOLATILITY, rows, a=a, theta=theta)
            mean = _posterior_mean(data["y"], a)
            job = {"model": VOLATILITY, "data": data, "parameters": {"a": a}}
            job["start"] = {"theta": theta}
            for particles, count in by_particles.items():
                sizes = {"particles": particles, "chains": 1, "warmup": count // 10, "draws": count}
                # The paper's sampler has the conjugate step alone.
                result = run("sample", job, particles, kernel, interweave=False, **sizes)
                curve = autocorrelation(result.arrays["parameters/theta"][0], mean, lags)
                found, moves = result.parameters["theta"], result.diagnostics["update_rate"][0]
                means = with_error(found["mean"], found["mcse"], 3), f"{mean:.3f}"
                counts = (f"{each:,}" for each in (rows, particles, count))
                line(*counts, *means, f"{curve[50]:.2f}", f"{moves:.0%}")
                axes.plot(curve, label=f"N = {particles:,}")
            axes.set(title=f"{kernel.upper()}, T = {rows:,}", ylim=(-0.2, 1.02))
            axes.set(xlabel="lag", ylabel="autocorrelation of θ")
            axes.label_outer()


def _likelihoods(y: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return quadrature.normal(y[:, None], 0, np.exp(grid))


def _posterior_mean(y: np.ndarray, a: float) -> float:
    grid, thetas = np.linspace(-10, 10, 251), np.geomspace(0.005, 3, 100)
    likelihoods = _likelihoods(y, grid)
    heights = [quadrature.autoregression_log_likelihood(grid, a, v, likelihoods) for v in thetas]
    heights += stats.invgamma.logpdf(thetas, 0.01, scale=0.01) + np.log(thetas)
    return float(np.average(thetas, weights=np.exp(heights - heights.max())))


def _single_state(y: np.ndarray, a: float, theta: float, sweeps: int) -> np.ndarray:
    """The paper's baseline, which Backsim does not offer. Odd rows are drawn, then even ones.

    Each draw is exact: exp(-x) lies above its tangent at the neighbours' prediction, which
    gives a normal envelope for rejection sampling.
    """
    rng, rows = np.random.default_rng(1), len(y)
    precisions = np.r_[1, np.full(rows - 2, 1 + a**2), 1] / theta
    padded, paths = np.zeros(rows + 2), np.empty((sweeps, rows))
    for sweep, parity in itertools.product(range(sweeps), (0, 1)):
        pending = np.arange(parity, rows, 2)
        while pending.size:
            variance = 1 / precisions[pending]
            centre = a * (padded[pending] + padded[pending + 2]) * variance / theta
            slope = y[pending] ** 2 * np.exp(-centre) / 2
            offset = variance * (slope - 0.5) + np.sqrt(variance) * rng.normal(size=pending.size)
            padded[pending + 1] = centre + offset
            gap = slope * (np.expm1(-offset) + offset)
            pending = pending[rng.exponential(size=pending.size) < gap]
        paths[sweep] = padded[1:-1]
    return paths
