"""Whatever the proposal, look-ahead and resampling, the likelihood stays unbiased."""

import numpy as np
import pytest
from scipy import stats

from backsim_core.errors import JobError
from tests.core.exact import Linear, hidden_markov
from tests.core.methods.test_particle_filter import assert_unbiased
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
from tests.core.support import assert_mean, outcome, prepared, result, warning_codes

AR_LOG_LIKELIHOOD = AR_EXACT.smooth(AR_DATA["y"]).log_likelihood
GRID = np.linspace(-9, 9, 1201)
GUIDED = AR + "proposal:\n  x ~ StudentT(5, 0.5 * x[t-1] + 0.4 * y, 0.6)"


def by_quadrature(density, y, centre=0.0):
    grid, width = centre + GRID, GRID[1] - GRID[0]
    moves = stats.norm(centre + 0.8 * GRID[:, None], 0.7).pdf(grid) * width
    seen = [np.ones_like(grid) if value != value else density(value, grid) for value in y]
    return hidden_markov(stats.norm(centre).pdf(grid) * width, moves, seen)[0]


@pytest.mark.parametrize("resampling", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize("auxiliary", [False, True])
def test_resampling_schemes(resampling, auxiliary):
    options = {"resampling": resampling, "auxiliary": auxiliary, "proposal": "bootstrap"}
    assert_unbiased(AR, AR_DATA, AR_LOG_LIKELIHOOD, ess_threshold=0.8, replicates=8000, **options)


@pytest.mark.parametrize(
    ("observation", "y", "density", "centre"),
    [
        ("Poisson(exp(x))", [0, 9, NAN, 40, 2], lambda y, x: stats.poisson(np.exp(x)).pmf(y), 0),
        (
            "Normal(0, exp(x / 2))",
            [0.01, -4, 1],
            lambda y, x: stats.norm(0, np.exp(x / 2)).pdf(y),
            0,
        ),
        ("Normal(x^2, 0.5)", [1, 2.5, 0], lambda y, x: stats.norm(x**2, 0.5).pdf(y), 0),
        ("StudentT(3, x, 0.3)", [0, 3, -1], lambda y, x: stats.t(3, x, 0.3).pdf(y), 0),
        ("VonMises(x, 30)", [3.0, -3.0, 2.9], lambda y, x: stats.vonmises(30, x).pdf(y), 3),
    ],
    ids=["counts", "volatility", "two modes", "heavy tails", "across the cut"],
)
@pytest.mark.parametrize("auxiliary", [False, True])
def test_linearized_proposals_for_nonlinear_observations(
    observation, y, density, centre, auxiliary
):
    model = one_state(
        f"Normal({centre}, 1)", f"Normal({0.2 * centre} + 0.8 * x[t-1], 0.7)", observation
    )
    options = {"particles": 32, "replicates": 4000, "auxiliary": auxiliary}
    exact = by_quadrature(density, y, centre)
    guided = assert_unbiased(model, {"y": y}, exact, proposal="linearized", **options)
    if observation.startswith(("Poisson", "VonMises")):
        plain = result("filter", model, {"y": y}, options | {"auxiliary": False})
        assert guided["log_likelihood_se"] < plain["log_likelihood_se"] / 2


def test_a_linear_gaussian_row_is_fully_adapted():
    exact = PLANE_EXACT.smooth(PLANE_Y).log_likelihood
    found = assert_unbiased(
        PLANE, PLANE_DATA, exact, auxiliary=True, ess_threshold=1, replicates=4000
    )
    assert found["method"]["proposal"] == "linearized"
    np.testing.assert_allclose(found["diagnostics"]["ess"], 5)


def test_auxiliary_weights_describe_the_filter():
    runs = [
        result("filter", AR, AR_DATA, {"auxiliary": True, "proposal": "bootstrap"}, seed)
        for seed in range(20)
    ]
    assert_mean(
        [run["states"]["x"]["mean"] for run in runs], AR_EXACT.filter(AR_DATA["y"])[0][:, 0]
    )


def test_linearized_with_singular_noise_and_draws_of_other_kinds():
    singular = (
        "initial: [x, v] = [0, 0]\ntransition: [x, v] ~ MvNormal("
        "[x[t-1] + v[t-1], v[t-1]], cov=[[0.25, 0.5], [0.5, 1]])\n"
    )
    y = [0.1, 0.9, 2.0, 2.2]
    linear = Linear(
        [0, 0], np.zeros((2, 2)), [[1, 1], [0, 1]], [[0.25, 0.5], [0.5, 1]], [[1, 0]], 0.09
    )
    options = {"proposal": "linearized", "auxiliary": True, "replicates": 4000}
    assert_unbiased(
        singular + "observation: y ~ Normal(x, 0.3)",
        {"y": y},
        linear.smooth(y).log_likelihood,
        **options,
    )
    mixed = (
        "initial(t=0): x = 0\ntransition:\n s ~ Bernoulli(0.3)\n z ~ Normal(0, 1 + s)\n"
        " k ~ Bernoulli(logistic(z))\n x = z + k\nobservation: y ~ Normal(x, 0.5)"
    )
    prior = 0.7 * stats.norm.pdf(GRID) + 0.3 * stats.norm(0, 2).pdf(GRID)
    chance = 1 / (1 + np.exp(-GRID))
    seen = chance * stats.norm(GRID + 1, 0.5).pdf(2) + (1 - chance) * stats.norm(GRID, 0.5).pdf(2)
    assert_unbiased(mixed, {"y": [2]}, np.log(np.trapezoid(prior * seen, GRID)), **options)


def test_a_hand_written_proposal_is_used_and_gives_way_where_its_observation_is_missing():
    found = assert_unbiased(GUIDED, AR_DATA, AR_LOG_LIKELIHOOD)
    assert (found["method"]["proposal"], warning_codes(found)) == ("model", ["collapsed_weights"])
    first, second = (
        outcome("filter", GUIDED, AR_DATA, {"proposal": name}) for name in ("model", "bootstrap")
    )
    assert first.result["log_likelihood"] != second.result["log_likelihood"]


def test_proposals_outside_the_transitions_support_drop_out():
    model = (
        one_state("Uniform(1, 2)", "Exponential(rate=1)", "Poisson(sqrt(x))")
        + "proposal: x ~ Cauchy(1, 1)"
    )
    x = np.linspace(0, 40, 400_001)
    exact = np.log(np.trapezoid(np.exp(-x) * stats.poisson(np.sqrt(x)).pmf(2), x))
    assert_unbiased(model, {"y": [NAN, 2]}, exact, particles=50, replicates=2000)


def test_a_proposal_narrower_than_the_transition_warns():
    found = result("filter", AR + "proposal: x ~ Uniform(y - 1, y + 1)", AR_DATA)
    assert warning_codes(found) == ["narrow_proposal"]


@pytest.mark.parametrize(
    ("model", "proposal"), [(AR, "model"), (one_state(transition="Poisson(2)"), "linearized")]
)
def test_a_proposal_that_the_model_lacks_is_refused(model, proposal):
    with pytest.raises(JobError, match="Use bootstrap"):
        prepared("filter", model, AR_DATA, {"proposal": proposal})


def test_an_angle_needs_a_proposal_on_the_circle():
    model = one_state("VonMises(0, 1)", "VonMises(0, 1)", "VonMises(x, 2)")
    with pytest.raises(JobError, match="as an angle"):
        prepared("filter", model + "proposal: x ~ Normal(y, 3)", AR_DATA)
    angles = np.linspace(-np.pi, np.pi, 2001)
    exact = np.trapezoid(stats.vonmises(1).pdf(angles) * stats.vonmises(2, angles).pdf(3), angles)
    assert_unbiased(model + "proposal: x ~ VonMises(y, 1)", {"y": [NAN, 3]}, np.log(exact))


# Where n is less than a, the second count is undefined, but the first has already ruled n out.
REMOVALS = "observation:\n a ~ Binomial(n, 0.5)\n b ~ Binomial(n - a, 0.5)\n"
COUNT = "initial: n = 0\ntransition: n ~ Binomial(8, 0.5)\n"
WITH_A_NORMAL = "initial: [n, z] = [0, 0]\ntransition:\n n ~ Binomial(8, 0.5)\n z ~ Normal(0, 1)\n"


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (COUNT, {"proposal": "bootstrap"}),
        (COUNT + "proposal: n ~ Binomial(8, 0.6)\n", {"proposal": "model"}),
        (WITH_A_NORMAL, {"proposal": "linearized", "auxiliary": True}),
        (WITH_A_NORMAL, {"name": "rb_particle_filter"}),
        (COUNT, {"name": "forward_backward"}),
    ],
    ids=["bootstrap", "model", "linearized", "rb_particle_filter", "forward_backward"],
)
def test_an_impossible_observation_excuses_those_after_it(model, method):
    n = np.arange(4, 9)
    chances = stats.binom.pmf(n, 8, 0.5) * stats.binom.pmf(3, n, 0.5)
    exact = np.log(chances @ stats.binom.pmf(1, n - 3, 0.5))
    model, data = model + REMOVALS, {"a": [NAN, 3], "b": [NAN, 1]}
    if method.get("name") == "forward_backward":
        assert result("filter", model, data, method)["log_likelihood"] == pytest.approx(exact)
    else:
        assert_unbiased(model, data, exact, particles=100, replicates=50, **method)


@pytest.mark.parametrize("level", [0, 5, 1e6])
@pytest.mark.parametrize("auxiliary", [False, True])
def test_noise_as_fine_as_rounding_gives_the_right_likelihood_or_none(level, auxiliary):
    y = level + np.random.default_rng(1).normal(size=40).cumsum()
    exact = stats.norm.logpdf(np.diff(y, prepend=level)).sum()
    model = one_state(f"Normal({level}, 1)", observation="Normal(x, r)", head="parameters:\n r")
    method = {"name": "particle_filter", "proposal": "linearized", "auxiliary": auxiliary}
    refused = []
    for power in range(6, 24):
        fields = {"model": model, "data": {"y": y.tolist()}, "parameters": {"r": 10.0**-power}}
        try:
            found = result(task="filter", method=method | {"particles": 100}, **fields)
        except JobError as error:
            assert "sd below 1e-13" in error.message
            refused.append(power)
        else:
            assert found["log_likelihood"] == pytest.approx(exact, abs=0.02)
    assert refused == list(range(refused[0], 24)) and refused[0] > 6
