"""Draws, priors and scales at the ends of what a number can hold."""

import numpy as np
import pytest
from scipy import special, stats

from backsim_core.errors import JobError
from backsim_core.ir.expressions import leaf, total
from backsim_core.model.checker import check_text
from backsim_core.model.distributions.entry import ALMOST_ONE, HUGE, TINY
from tests.core.fitting.cases import scalar_likelihood
from tests.core.models import one_state
from tests.core.support import assert_mean, kernel_values, outcome, result, warning_codes

Y = [0.2, -0.6, 0.7, 0.0, 1.3, 0.5, 1.6]


def assert_within_errors(summary, exact):
    assert abs(summary["mean"] - exact) < 4 * summary["mcse"]


@pytest.mark.parametrize(
    ("call", "clamp", "width", "mass"),
    [
        ("Beta(0.4, 0.02)", ALMOST_ONE, 2.0**-53, stats.beta.cdf(2.0**-53, 0.02, 0.4)),
        ("Beta(0.001, 3)", TINY, TINY, stats.beta.cdf(TINY, 0.001, 3)),
        ("Gamma(0.002, rate=5)", TINY, TINY, stats.gamma.cdf(5 * TINY, 0.002)),
        ("InverseGamma(0.002, 8)", HUGE, HUGE, stats.gamma.cdf(8 / HUGE, 0.002)),
    ],
)
def test_a_clamped_draw_is_weighed_as_the_tail_that_it_stands_for(call, clamp, width, mass):
    [draw] = check_text(one_state(initial=call)).initial.draws
    outputs = [draw.log_density, total(draw.log_bound_terms)]
    [density], [bound] = kernel_values(outputs, [leaf("current", 0)], [[clamp]])
    assert density + np.log(width) == pytest.approx(np.log(mass), abs=1e-6)
    assert density <= bound


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (
            one_state("Beta(3, 2)", "Beta(4 * x[t-1], 4 * (1 - x[t-1]))", "Binomial(8, x)"),
            [5, 7, 8, 8, 8],
        ),
        (
            one_state("Gamma(1, rate=1)", "Gamma(0.5 * x[t-1], rate=1)", "Poisson(x)"),
            [1, 0, 0, 0, 0],
        ),
    ],
    ids=["beta", "gamma"],
)
@pytest.mark.parametrize("method", [{"name": "ffbsi"}, {"name": "pgas", "particles": 3}], ids=str)
def test_states_that_reach_the_end_are_smoothed_as_by_importance_sampling(model, y, method):
    paths = outcome("simulate", model, None, {"trajectories": 400_000}, steps=5).arrays["states/x"]
    chances = stats.binom.pmf(y, 8, paths) if "Beta" in model else stats.poisson.pmf(y, paths)
    weights = chances.prod(axis=1) / chances.prod(axis=1).sum()
    mean = weights @ paths
    error = np.sqrt(weights**2 @ (paths - mean) ** 2)
    sizes = {"particles": 1000, "replicates": 32, "trajectories": 8000}
    found = result(
        "smooth", model, {"y": y}, sizes | method if method["name"] == "ffbsi" else method
    )
    state = found["states"]["x"]
    assert (np.abs(state["mean"] - mean) < 4 * np.hypot(state["mcse"], error))[:3].all()


def test_a_truncated_normal_that_is_far_wider_than_its_range_is_uniform():
    model = one_state(initial="TruncatedNormal(0.3, s, 1, 3)", head="parameters: s")
    [draw] = check_text(model).initial.draws
    sds = 10.0 ** np.arange(4, 20)
    inputs = [leaf("current", 0), leaf("parameter", "s")]
    [density] = kernel_values([draw.log_density], inputs, [np.full(len(sds), 1.5), sds])
    np.testing.assert_allclose(density, -np.log(2), atol=1e-7)
    drawn = outcome(
        "simulate", model, None, {"trajectories": 4000}, steps=1, parameters={"s": 1e18}
    )
    assert stats.kstest(drawn.arrays["states/x"][:, 0], stats.uniform(1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", ["pmmh", "pgas"])
def test_a_prior_keeps_the_mass_that_lies_past_the_last_number(name):
    model = one_state(observation="Bernoulli(p)", head="parameters: p ~ Beta(0.5, 0.02)")
    method = {"name": name, "particles": 2, "draws": 4000, "chains": 2}
    found = result("sample", model, {"y": [1, 1]}, method)
    assert_within_errors(found["parameters"]["p"], 2.5 / 2.52)


@pytest.mark.parametrize("name", ["kalman_mh", "kalman_gibbs"])
def test_an_angle_crosses_from_pi_to_minus_pi(name):
    model = one_state(
        "Normal(0, 0.3)",
        "Normal(0, 0.3)",
        "Normal(x + sin(t + a), 0.4)",
        "parameters:\n a ~ VonMises(2.5, 2)\n past = a < 0",
    )
    rows, grid = np.arange(1, 7), np.linspace(-np.pi, np.pi, 4000)
    y = np.sin(rows + 2.9)
    masses = special.softmax(
        2 * np.cos(grid - 2.5) - 2 * ((y - np.sin(rows + grid[:, None])) ** 2).sum(axis=1)
    )
    found = result("sample", model, {"y": y}, {"name": name, "draws": 2000, "chains": 2})
    assert 0.1 < masses @ (grid < 0) < 0.3
    assert_within_errors(found["parameters"]["past"], masses @ (grid < 0))


@pytest.mark.parametrize("name", ["kalman_gibbs", "pgas"])
@pytest.mark.parametrize(("form", "power"), [("var", 1), ("sd", 2)])
def test_a_vague_prior_takes_a_scale_below_rounding_and_back(name, form, power):
    head = "parameters:\n v ~ Gamma(0.01, rate=0.1)\n r ~ Uniform(0.59, 0.61)\n small = v < 1e-30"
    model = one_state(transition=f"Normal(x[t-1], {form}=v)", observation="Normal(x, r)", head=head)
    shares = (np.arange(4000) + 0.5) / 4000
    grid = stats.gamma.ppf(shares, 0.01, scale=10)
    masses = special.softmax([scalar_likelihood(Y, 1, v**power, 0.36, 1) for v in grid])
    method = {"name": name, "chains": 1, "warmup": 200, "draws": 700}
    runs = [result("sample", model, {"y": Y}, method, seed, checks=False) for seed in range(12)]
    assert not any("below_rounding" in warning_codes(run) for run in runs)
    means = [[run["parameters"][name]["mean"] for name in ("v", "small", "r")] for run in runs]
    assert_mean(means, [masses @ grid, masses @ (grid < 1e-30), 0.6], slack=1e-3)


def test_an_observation_that_sinks_below_rounding_is_named():
    model = one_state(
        observation="Normal(x, r)", head="parameters: r ~ Gamma(shape=0.01, rate=0.1)"
    )
    method = {"name": "kalman_gibbs", "chains": 1, "warmup": 10, "draws": 500}
    found = result("sample", model, {"y": Y}, method, start={"r": 1e-12})
    [message] = [w["message"] for w in found["warnings"] if w["code"] == "below_rounding"]
    assert "`y ~ Normal(x, r)`" in message


def test_marginalized_pgas_takes_an_sd_that_a_switch_turns_off():
    model = """
parameters:
  sigma ~ Uniform(0.2, 3)
initial:
  x ~ Normal(0, 1)
transition:
  s ~ Bernoulli(0.4)
  x ~ Normal(x[t-1], s * sigma)
observation:
  y ~ Normal(x, 0.5)
"""
    y, grid = np.array([0.1, 0.2, 2.0, 1.9]), np.linspace(0.21, 2.99, 140)
    masses = np.zeros(len(grid))
    for switches in np.ndindex(2, 2, 2):
        chance = stats.bernoulli.pmf(switches, 0.4).prod()
        for k, sigma in enumerate(grid):
            variances = np.cumsum([1, *(sigma**2 * np.array(switches))])
            cov = np.minimum.outer(variances, variances) + 0.25 * np.eye(4)
            masses[k] += chance * stats.multivariate_normal.pdf(y, cov=cov)
    method = {"name": "pgas", "marginalize": True, "particles": 3, "chains": 2, "draws": 3000}
    found = result("sample", model, {"y": y}, method)
    assert found["warnings"] == []
    assert_within_errors(found["parameters"]["sigma"], np.average(grid, weights=masses))


@pytest.mark.parametrize(
    ("draw", "formula", "is_cut_short"),
    [
        ("Beta(1, 0.05)", "-log(1 - g)", True),
        ("Gamma(0.001, rate=1)", "log(g)", True),
        ("Gamma(0.001, rate=1)", "log(1 + g)", False),
        ("Gamma(0.5, rate=1)", "log(g)", False),
    ],
)
def test_the_logarithm_of_a_clamped_draw_is_warned_of(draw, formula, is_cut_short):
    block = f"g ~ {draw}\nx = {formula}\n"
    text = f"initial:\n{block}transition:\n{block}observation:\ny ~ Normal(x, 1000)"
    found = result("filter", text, {"y": [0.0, 1.0]}, {"particles": 1000})
    assert ("below_rounding" in warning_codes(found)) == is_cut_short


def test_a_gamma_density_with_no_digits_left_is_never_reported():
    text = "parameters:\nk\n" + one_state("Normal(0, 1)", "Normal(0, 1)", "Gamma(k, rate=k / 2)")
    with pytest.raises(JobError, match="shape above"):
        result("filter", text, {"y": [2.0] * 8}, "particle_filter", parameters={"k": 1e16})
    with pytest.raises(JobError, match="without bound as 'k'"):
        result("fit", text, {"y": [2.0] * 8}, {"name": "psaem", "starts": 1})
