"""With two or three particles, any fault in the kernel shows as a wrong stationary law."""

import numpy as np
import pytest
from scipy import stats

from backsim_core.errors import JobError
from backsim_core.methods.sampling.convergence import posterior_summary
from tests.core.exact import Linear, hidden_markov, moments
from tests.core.models import (
    AR,
    AR_DATA,
    AR_EXACT,
    NAN,
    PLANE,
    PLANE_DATA,
    PLANE_EXACT,
    PLANE_Y,
    one_state,
)
from tests.core.support import assert_mean, outcome, result, warning_codes

CHAINS = 16
Y = [0.8, NAN, 1.9, 1.1, -0.2]


def chains(model, data, particles=2, draws=2000, method=None, task="sample", **fields):
    options = {
        "name": "pgas",
        "particles": particles,
        "chains": CHAINS,
        "warmup": 100,
        "draws": draws,
    }
    options |= {"trajectories": CHAINS * draws, **(method or {})}
    return outcome(task, model, data, options, **fields).arrays


def assert_smoothing_law(drawn, exact):
    paths = np.stack([array for name, array in drawn.items() if name.startswith("states/")], -1)
    size = paths.shape[-1]
    gaps = paths - exact.mean[:, :size]
    assert_mean(gaps.mean(axis=1), 0)
    assert_mean(
        np.einsum("cmti,cmrj->ctirj", gaps, gaps) / gaps.shape[1], exact.cov[:, :size, :, :size]
    )


def assert_moments(draws, mean, second_moment):
    assert_mean(draws.mean(axis=1), mean)
    assert_mean((draws**2).mean(axis=1), second_moment)


@pytest.mark.parametrize(
    ("model", "data", "exact", "particles"),
    [
        (AR, AR_DATA, AR_EXACT.smooth(AR_DATA["y"]), 2),
        (AR, AR_DATA, AR_EXACT.smooth(AR_DATA["y"]), 70),
        (PLANE, PLANE_DATA, PLANE_EXACT.smooth(PLANE_Y), 3),
        (AR, {"y": [1.0]}, AR_EXACT.smooth([1.0]), 2),
        (AR, {"y": [1.0, -1.0]}, AR_EXACT.smooth([1.0, -1.0]), 2),
    ],
    ids=["two particles", "many particles", "two states", "one row", "two rows"],
)
def test_the_sweep_leaves_the_smoothing_distribution_invariant(model, data, exact, particles):
    assert_smoothing_law(chains(model, data, particles, 1500), exact)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "pg", "proposal": "linearized"},
        {"name": "pgbs"},
        {"name": "pgas", "proposal": "linearized"},
        {"name": "pgrbs"},
        {"name": "pgrbs", "refresh": "mh", "block": 2},
        {"name": "pgrbs", "block": 3, "ancestor_sampling": True},
        {"name": "pimh", "particles": 30},
        {"name": "pimh", "particles": 30, "states": "backward", "backward_paths": 1},
    ],
    ids=str,
)
def test_every_kernel_leaves_it_invariant(method):
    drawn = chains(PLANE, PLANE_DATA, 3, 1500, method, "smooth")
    assert_smoothing_law(drawn, PLANE_EXACT.smooth(PLANE_Y))


@pytest.mark.parametrize(
    "method",
    [
        {"name": "pgas", "proposal": "model"},
        {"name": "pgbs", "proposal": "linearized"},
        {"name": "pgrbs", "proposal": "bootstrap"},
        {"name": "pgrbs", "refresh": "mh", "block": 2, "ancestor_sampling": True},
    ],
    ids=str,
)
def test_approximate_proposals_and_bridges_leave_it_invariant(method):
    model = one_state("Normal(0, 1)", "Normal(2 * sin(x[t-1]) + cos(t), 0.6)", "Poisson(exp(x))")
    model += "proposal: x ~ Laplace(log(y + 1), 1)"
    counts, grid = np.array([0, 4, 7, 1, 2]), np.linspace(-6, 6, 400)
    moves = [stats.norm(2 * np.sin(grid[:, None]) + np.cos(t), 0.6).pdf(grid) for t in range(2, 6)]
    seen = stats.poisson(np.exp(grid)).pmf(counts[:, None])
    ahead, behind = [stats.norm.pdf(grid) * seen[0]], [np.ones_like(grid)]
    for row in range(4):
        ahead.append(ahead[-1] @ moves[row] * seen[row + 1])
        behind.insert(0, moves[3 - row] @ (behind[0] * seen[4 - row]))
    drawn = chains(model, {"y": counts}, 2, 1500, method, "smooth")
    assert_moments(drawn["states/x"], *moments(grid, np.multiply(ahead, behind)))


def test_a_discrete_chain_matches_enumeration():
    model = one_state(
        "Categorical([0.2, 0.3, 0.5])",
        "Categorical(P[x[t-1]])",
        "Poisson([1, 3, 6][x])",
        "constants: P = [[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0.4, 0, 0.6]]",
    )
    counts = np.array([0, 4, 7, 1])
    moves = np.array([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0.4, 0, 0.6]])
    exact = hidden_markov([0.2, 0.3, 0.5], moves, stats.poisson([1, 3, 6]).pmf(counts[:, None]))[2]
    assert_moments(chains(model, {"y": counts}, 3, 2000)["states/x"], *moments(np.arange(3), exact))


@pytest.mark.parametrize(
    ("model", "prior", "linear"),
    [
        (
            one_state(
                "Normal(0, 1)", "Normal(a * x[t-1], 0.7)", head="parameters: a ~ Uniform(-0.5, 1)"
            ),
            stats.uniform(-0.5, 1.5),
            lambda a: Linear(0, 1, a, 0.49, 1, 1),
        ),
        (
            one_state(
                "Normal(0, precision=a)",
                "Normal(0.7 * x[t-1], precision=a)",
                head="parameters: a ~ Gamma(3, rate=2)",
            ),
            stats.gamma(3, scale=0.5),
            lambda a: Linear(0, 1 / a, 0.7, 1 / a, 1, 1),
        ),
        (
            "parameters: a ~ Normal(1, 2)\ninitial: x = a\n"
            "transition: x ~ Normal(x[t-1], 1)\nobservation: y ~ Normal(x, 1)",
            stats.norm(1, 2),
            lambda a: Linear(a, 0, 1, 1, 1, 1),
        ),
        (
            "parameters: a ~ HalfNormal(1)\ninitial(t=0):\n z ~ Normal(0, 1)\n x = a * z\n"
            "transition:\n z ~ Normal(0.6 * z[t-1], 0.8)\n x = a * z\n"
            "observation: y ~ Normal(x, 1)",
            stats.halfnorm(),
            lambda a: Linear(0, a * a, 0.6, 0.64 * a * a, 1, 1),
        ),
    ],
    ids=["interval", "positive", "fixed first state", "computed state"],
)
@pytest.mark.parametrize(
    "method", [{}, {"interweave": False, "name": "pgbs"}, {"name": "pmmh", "particles": 8}], ids=str
)
def test_parameters_and_states_jointly_match_quadrature(model, prior, linear, method):
    grid = prior.ppf((np.arange(300) + 0.5) / 300)
    fits = [linear(value).smooth(Y) for value in grid]
    masses = np.exp([fit.log_likelihood for fit in fits])
    drawn = chains(model, {"y": Y}, 2, 1200, method)
    assert_moments(drawn["parameters/a"], *moments(grid, masses))
    # This product is wrong if a path is paired with the parameters of another iteration.
    together = np.average(
        [a * (fit.mean[:, 0] ** 2 + fit.sd[:, 0] ** 2) for a, fit in zip(grid, fits, strict=True)],
        axis=0,
        weights=masses,
    )
    assert_mean((drawn["parameters/a"][..., None] * drawn["states/x"] ** 2).mean(axis=1), together)


def test_with_no_data_every_kind_of_prior_is_recovered():
    priors = {
        "Beta(2, 0.8)": stats.beta(2, 0.8),
        "Uniform(0.40, 0.45)": stats.uniform(0.4, 0.05),
        "LogNormal(-7, 0.3)": stats.lognorm(0.3, scale=np.exp(-7)),
        "TruncatedNormal(0, 1, high=-1)": stats.truncnorm(-np.inf, -1),
        "Laplace(5000, 300)": stats.laplace(5000, 300),
        "VonMises(0, 1)": stats.vonmises_line(1),
        "Poisson(20)": stats.poisson(20),
        "Bernoulli(0.2)": stats.bernoulli(0.2),
    }
    lines = [f"p{index} ~ {prior}" for index, prior in enumerate(priors)]
    lines += [
        "top ~ Uniform(1, 3)",
        "under ~ Uniform(0, top)",
        "[m, n] ~ MvNormal([0, 1], cov=[[1, 0.999], [0.999, 1]])",
        "gap = n - m",
    ]
    drawn = chains(one_state(head="parameters:\n" + "\n".join(lines)), {"y": [NAN]}, draws=1000)
    for index, exact in enumerate(priors.values()):
        assert_moments(drawn[f"parameters/p{index}"], exact.mean(), exact.var() + exact.mean() ** 2)
    assert_moments(drawn["parameters/under"], 1, 13 / 9)
    assert_moments(drawn["parameters/m"], 0, 1)
    assert_moments(drawn["parameters/gap"], 1, 1.002)
    assert posterior_summary("m", drawn["parameters/m"]).ess_bulk > 2000


def test_a_fixed_parameter_informs_those_its_prior_reads():
    model = one_state(head="parameters:\n m ~ Normal(0, 1)\n k ~ Normal(m, 1)")
    assert_moments(
        chains(model, {"y": [NAN]}, draws=500, parameters={"k": 2})["parameters/m"], 1, 1.5
    )


def test_a_value_outside_its_prior_does_not_make_later_priors_undefined():
    model = one_state(head="parameters:\n n ~ Poisson(2)\n k ~ Binomial(n, 0.5)")
    made = outcome("sample", model, {"y": [NAN]}, {"chains": CHAINS, "warmup": 100, "draws": 300})
    assert_moments(made.arrays["parameters/k"], 1, 2)
    assert "undefined_density" not in warning_codes(made.result)


def test_vague_priors_start_on_data_in_the_thousands():
    random = np.random.default_rng(3)
    y = 1000 + np.cumsum(random.normal(0, 60, 150)) + random.normal(0, 120, 150)
    priors = "parameters:\n q ~ InverseGamma(0.01, 0.01)\n r ~ InverseGamma(0.01, 0.01)"
    model = one_state("Normal(1000, 500)", "Normal(x[t-1], var=q)", "Normal(x, var=r)", priors)
    found = result("sample", model, {"y": y}, {"draws": 3000})
    assert found["warnings"] == []
    for name, truth in (("q", 3600), ("r", 14400)):
        assert (
            found["parameters"][name]["quantiles"]["0.025"]
            < truth
            < found["parameters"][name]["quantiles"]["0.975"]
        )


def test_an_impossible_start_gets_bounded_retries_and_a_clear_error():
    model = one_state(
        "Uniform(0, 1)", "Uniform(0, 1)", "Uniform(0, x + a)", "parameters: a ~ Uniform(0, 1)"
    )
    with pytest.raises(JobError, match=r"None of 256 starting points.*row 2.*column 'y' = 5"):
        result("sample", model, {"y": [0.5, 5]})
    with pytest.raises(JobError, match=r"row 1.*a = 0.1"):
        result("sample", model, {"y": [1.5]}, start={"a": 0.1})


@pytest.mark.parametrize("name", ["auto", "pgas", "pmmh"])
@pytest.mark.parametrize(
    ("prior", "spread", "end"),
    [("HalfNormal(1)", "r", "lower"), ("Gamma(1, rate=1e-300)", "precision=r", "upper")],
)
def test_values_at_a_sensors_limit_that_leave_no_posterior_are_named(name, prior, spread, end):
    model = one_state(
        "Normal(2, 1)", "Normal(2, 1)", f"Normal(min(x, 1), {spread})", f"parameters: r ~ {prior}"
    )
    with pytest.raises(JobError, match=f"without bound as 'r' goes to the {end} end") as error:
        result("sample", model, {"y": [1.0] * 8}, name)
    assert error.value.code == "unbounded_likelihood"


def test_a_model_undefined_under_part_of_its_prior_says_so():
    model = one_state("Normal(0, sqrt(1 - a^2))", head="parameters: a ~ Normal(0, 1)")
    found = result("sample", model, {"y": [0.2]}, {"draws": 2000})
    assert "undefined_density" in warning_codes(found)
    assert "line 3" in found["warnings"][-1]["message"]


def test_chains_differ_and_a_short_or_stuck_run_warns():
    model = one_state(observation="Normal(x, a)", head="parameters: a ~ Uniform(0.0001, 0.0002)")
    made = outcome("sample", model, {"y": Y}, {"particles": 2, "warmup": 20, "draws": 50})
    assert len(np.unique(made.arrays["parameters/a"][:, -1])) == 4
    assert warning_codes(made.result) == ["poor_mixing", "collapsed_paths"]


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_diagnostics_match_an_autoregression_at_any_scale(scale):
    draws = np.random.default_rng(0).normal(size=(4, 20_000))
    for index in range(1, draws.shape[1]):
        draws[:, index] = 0.8 * draws[:, index - 1] + 0.6 * draws[:, index]
    summary, ess = posterior_summary("a", scale * draws), draws.size * 0.2 / 1.8
    # The estimate of an ESS this large has a relative error near 4%.
    assert summary.ess_bulk == pytest.approx(ess, rel=0.15)
    assert summary.mcse == pytest.approx(scale / ess**0.5, rel=0.08, abs=0)
    assert summary.r_hat < 1.01 < posterior_summary("a", draws * [[1], [1], [1], [2]]).r_hat
    assert posterior_summary("a", draws[:1] + np.linspace(0, 2, 20_000)).r_hat > 1.05


def test_a_stuck_plain_chain_names_the_remedy():
    method = {"name": "pg", "particles": 5, "warmup": 10, "draws": 100}
    found = result("smooth", AR, {"y": np.sin(np.arange(1000))}, method)
    assert warning_codes(found) == ["poor_mixing", "collapsed_paths"]
    assert all("use pgas" in warning["message"] for warning in found["warnings"])


@pytest.mark.parametrize("method", [{"name": "pgas"}, {"name": "pmmh", "particles": 30}], ids=str)
def test_a_tiny_rate_with_a_vague_prior_and_a_narrow_prior_both_mix(method):
    priors = "parameters:\n rate ~ Gamma(shape=0.01, rate=0.01)\n a ~ Uniform(0.40, 0.45)"
    model = one_state(
        transition="Normal(a * x[t-1], 1)", observation="Poisson(1e4 * rate)", head=priors
    )
    made = outcome("sample", model, {"y": [9, 12, 8, 11]}, method | {"target_ess": 1000})
    assert made.result["warnings"] == []
    assert made.arrays["parameters/rate"].min() > 0
    for name, exact in (("rate", 40.01 / 40000.01), ("a", 0.425)):
        summary = made.result["parameters"][name]
        assert abs(summary["mean"] - exact) < 4 * summary["mcse"]


def test_chains_start_apart_and_report_separate_modes():
    model = one_state(observation="Normal(a^2, 0.1)", head="parameters: a ~ Normal(0, 3)")
    made = outcome(
        "sample",
        model,
        {"y": [4.0, 4.1]},
        {"name": "pmmh", "particles": 2, "chains": 8, "draws": 1000},
    )
    assert warning_codes(made.result) == ["different_modes"]
    first = outcome(
        "sample",
        model,
        {"y": [4.0]},
        {"name": "pmmh", "particles": 2, "chains": 16, "warmup": 0, "draws": 1},
    )
    assert np.abs(first.arrays["parameters/a"]).std() > 0.025
