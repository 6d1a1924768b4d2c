import numpy as np
import pytest
from scipy import stats

from backsim_core.model.checker import check_text
from backsim_core.model.conjugacy import Family, conjugate_family
from tests.core.models import one_state
from tests.core.support import FALSE_ALARM, assert_mean, outcome

Y = np.array([3.0, 1.0, 4.0, 2.0])


def model(prior, observation):
    return one_state(observation=observation, head=f"parameters: a ~ {prior}")


@pytest.mark.parametrize(
    ("prior", "observation", "exact"),
    [
        (
            "Normal(1, 2)",
            "Normal(3 * a - 1, 1)",
            stats.norm((0.25 + 3 * (Y + 1).sum()) / 36.25, 36.25**-0.5),
        ),
        ("Gamma(0.01, rate=0.01)", "Normal(2, 1 / sqrt(2 * a))", stats.gamma(2.01, scale=1 / 6.01)),
        ("Exponential(rate=2)", "Poisson(a * t)", stats.gamma(11, scale=1 / 12)),
        ("InverseGamma(2, 1)", "Normal(2, var=a)", stats.invgamma(4, scale=4)),
        ("Beta(0.5, 2)", "Binomial(5, 1 - a)", stats.beta(10.5, 12)),
        ("Uniform(0, 1)", "Binomial(5, where(t > 2, a, 0.5))", stats.beta(7, 5)),
    ],
)
def test_conjugate_draws_are_exact_and_independent(prior, observation, exact):
    made = outcome(
        "sample",
        model(prior, observation),
        {"y": Y},
        {"name": "pgas", "particles": 2, "chains": 1, "warmup": 5, "draws": 5000},
    )
    assert made.result["diagnostics"]["conjugate"] == ["a"]
    shares = exact.cdf(made.arrays["parameters/a"][0])
    assert stats.kstest(shares, "uniform").pvalue > FALSE_ALARM
    assert np.diff(shares).all()
    # Slices would leave successive distances from the centre correlated.
    distances = np.abs(shares - 0.5) - 0.25
    assert_mean(distances[1:] * distances[:-1], 0)


@pytest.mark.parametrize(
    ("prior", "observation"),
    [
        ("Normal(0, 1)", "Normal(a^2, 1)"),
        ("Normal(0, 1)", "StudentT(4, a, 1)"),
        ("Gamma(1, rate=1)", "Normal(0, a)"),
        ("Gamma(1, rate=1)", "Normal(a, precision=a)"),
        ("Gamma(1, rate=1)", "Poisson(a + 1)"),
        ("Gamma(1, rate=1)", "Gamma(a, rate=1)"),
        ("InverseGamma(1, 1)", "Normal(0, precision=a)"),
        ("Uniform(0, 0.5)", "Bernoulli(a)"),
        ("Beta(1, 1)", "Bernoulli(a / 2)"),
    ],
)
def test_near_misses_are_not_taken_as_conjugate(prior, observation):
    assert conjugate_family(check_text(model(prior, observation)), "a") is Family.NONE
