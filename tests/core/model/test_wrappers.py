"""Distributions made from others, as a user writes them, against SciPy and mpmath."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from backsim_core.errors import JobError
from backsim_core.model.checker import check_text
from backsim_core.model.conjugacy import conjugate_family
from tests.core.model.test_distributions import density_and_bound, padded, text
from tests.core.support import AUTO, FALSE_ALARM, assert_frequencies, outcome, result

NORMAL, GAMMA, POISSON = stats.norm(1, 2), stats.gamma(2.5, scale=0.5), stats.poisson(3)
WHOLE = np.arange(-25.0, 60)


def rounded(exact):
    return exact.cdf(WHOLE + 0.5) - exact.cdf(WHOLE - 0.5)


def piled(masses, low, high):
    places = np.clip(WHOLE, low, high) - WHOLE[0]
    return np.bincount(places.astype(int), masses, len(WHOLE))


def cut(masses, low, high):
    kept = masses * (low <= WHOLE) * (high >= WHOLE)
    return kept / kept.sum()


def inflated(p, masses):
    return p * (WHOLE == 0) + (1 - p) * masses


COUNTS = [
    ("Rounded(Normal(a, b))", (1, 2), rounded(NORMAL)),
    ("Censored(Rounded(Normal(a, b)), low=0)", (1, 2), piled(rounded(NORMAL), 0, 99)),
    ("Rounded(Censored(Normal(a, b), 0.5, 3.5))", (1, 2), piled(rounded(NORMAL), 1, 4)),
    ("Censored(Poisson(a), low=b, high=c)", (3, 1, 5), piled(POISSON.pmf(WHOLE), 1, 5)),
    ("Truncated(Poisson(a), low=1)", (3,), cut(POISSON.pmf(WHOLE), 1, 99)),
    ("Truncated(Rounded(Normal(a, b)), -3.5, -1)", (1, 2), cut(rounded(NORMAL), -3, -1)),
    (
        "Censored(BetaBinomial(9, a, b), 2, 6)",
        (2, 3),
        piled(stats.betabinom.pmf(WHOLE, 9, 2, 3), 2, 6),
    ),
    ("ZeroInflated(b, Poisson(a))", (3, 0.3), inflated(0.3, POISSON.pmf(WHOLE))),
    (
        "Censored(ZeroInflated(b, Poisson(a)), high=4)",
        (3, 0.3),
        piled(inflated(0.3, POISSON.pmf(WHOLE)), 0, 4),
    ),
    (
        "Censored(Mixture([b, 1 - b], [Poisson(a), Categorical([0.1, 0.2, 0.7])]), low=1)",
        (3, 0.3),
        piled(0.3 * POISSON.pmf(WHOLE) + 0.7 * np.pad([0.1, 0.2, 0.7], (25, 57)), 1, 99),
    ),
]
# Each with its cdf, its density, and its atoms.
REALS = [
    (
        "Censored(Normal(a, b), low=0, high=c)",
        (1, 2, 3),
        lambda x: NORMAL.cdf(x) * (x >= 0) + NORMAL.sf(x) * (x >= 3),
        lambda x: NORMAL.pdf(x) * (x > 0) * (x < 3),
        {0: NORMAL.cdf(0), 3: NORMAL.sf(3)},
    ),
    (
        "ZeroInflated(c, Gamma(a, rate=b))",
        (2.5, 2, 0.3),
        lambda x: 0.3 * (x >= 0) + 0.7 * GAMMA.cdf(x),
        lambda x: 0.7 * GAMMA.pdf(x),
        {0: 0.3},
    ),
    (
        "Mixture([c, 1 - c], [Censored(Normal(a, b), low=0), Normal(0, 1)])",
        (1, 2, 0.3),
        lambda x: 0.3 * NORMAL.cdf(x) * (x >= 0) + 0.7 * special.ndtr(x),
        lambda x: 0.3 * NORMAL.pdf(x) * (x > 0) + 0.7 * stats.norm.pdf(x),
        {0: 0.3 * NORMAL.cdf(0)},
    ),
    (
        "Truncated(ZeroInflated(c, Normal(a, b)), low=0)",
        (1, 2, 0.3),
        lambda x: (x >= 0) * (1 - 0.7 * NORMAL.sf(x) / (0.3 + 0.7 * NORMAL.sf(0))),
        lambda x: (x > 0) * 0.7 * NORMAL.pdf(x) / (0.3 + 0.7 * NORMAL.sf(0)),
        {0: 0.3 / (0.3 + 0.7 * NORMAL.sf(0))},
    ),
]
for call, given, exact, low, high in [
    ("Normal(a, b)", (1, 2), NORMAL, 0, 2),
    ("Normal(a, b)", (1, 2), NORMAL, 30, 31),
    ("Gamma(a, rate=b)", (2.5, 2), GAMMA, 2, 50),
    ("StudentT(a, 0, b)", (3, 2), stats.t(3, 0, 2), -4, 1),
    ("Laplace(a, b)", (1, 2), stats.laplace(1, 2), -1, 4),
    ("Cauchy(a, b)", (1, 2), stats.cauchy(1, 2), 0, 40),
    ("LogNormal(a, b)", (0, 2), stats.lognorm(2), 2, 9),
    ("Exponential(rate=a)", (2,), stats.expon(scale=0.5), -1, 2),
    ("Weibull(a, b)", (2, 3), stats.weibull_min(2, scale=3), 4, 7),
]:
    mass = exact.sf(low) - exact.sf(high)
    REALS.append(
        (
            f"Truncated({call}, {low}, {high})",
            given,
            lambda x, e=exact, a=low, m=mass: np.clip((e.sf(a) - e.sf(x)) / m, 0, 1),
            lambda x, e=exact, a=low, b=high, m=mass: e.pdf(x) * (a <= x) * (x <= b) / m,
            {},
        )
    )


def sampled(call, given, count=5000):
    method = {"trajectories": count}
    made = outcome("simulate", text(call, "x"), None, method, steps=1, parameters=padded(given))
    return made.arrays["observations/x"][:, 0]


@pytest.mark.parametrize(("call", "given", "masses"), COUNTS, ids=[case[0] for case in COUNTS])
def test_counts(call, given, masses):
    density, bound = density_and_bound(call, given, WHOLE[masses > 0])
    np.testing.assert_allclose(np.exp(density), masses[masses > 0], rtol=1e-9, atol=1e-15)
    assert (density <= bound).all()
    draws = sampled(call, given)
    assert (draws == draws.round()).all()
    assert_frequencies(np.bincount((draws - WHOLE[0]).astype(int), minlength=len(WHOLE)), masses)


@pytest.mark.parametrize(
    ("call", "given", "cdf", "pdf", "atoms"), REALS, ids=[case[0] for case in REALS]
)
def test_real_numbers(call, given, cdf, pdf, atoms):
    draws = sampled(call, given)
    masses = sum((mass * (draws == atom) for atom, mass in atoms.items()), np.zeros(len(draws)))
    density, bound = density_and_bound(call, given, draws)
    np.testing.assert_allclose(np.exp(density), np.where(masses, masses, pdf(draws)), rtol=1e-9)
    assert (density <= bound + 1e-9).all()
    spread = cdf(draws) - masses * np.random.default_rng(1).random(len(draws))
    assert stats.kstest(spread, "uniform").pvalue > FALSE_ALARM


def normal_between(low, high):
    return mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)


@pytest.mark.parametrize(
    ("call", "given", "value", "exact"),
    [
        ("Censored(Normal(a, b), low=0)", (300, 2), 0, lambda: mp.ncdf(-150)),
        ("Censored(Normal(a, b), high=0)", (-300, 2), 0, lambda: mp.ncdf(-150)),
        ("Rounded(Normal(a, b))", (0, 1), 70, lambda: normal_between(69.5, 70.5)),
        ("Rounded(Normal(a, b))", (0, 1), -70, lambda: normal_between(69.5, 70.5)),
        ("Rounded(Normal(a, b))", (0, 2.0**50), 3, lambda: mp.npdf(0) / 2**50),
        ("Rounded(Normal(a, b))", (0, 1e4), 5e5, lambda: normal_between(49.99995, 50.00005)),
        ("Rounded(Normal(a, b))", (2.2, 0), 2, lambda: 1),
        ("Rounded(Normal(a, b))", (2.2, 0), 3, lambda: 0),
        ("Rounded(Cauchy(a, b))", (0, 1), 1e12, lambda: 1 / mp.pi / 10**24),
        ("Censored(Rounded(Normal(a, b)), low=0)", (0, 1e-18), 0, lambda: 1),
        ("Truncated(Normal(a, b), low=60)", (0, 1), 61, lambda: mp.npdf(61) / mp.ncdf(-60)),
        ("Truncated(Poisson(a), high=1)", (3000,), 0, lambda: 1 / mp.mpf(3001)),
        ("Truncated(Poisson(a), low=1)", (1e-250,), 2, lambda: mp.mpf(1e-250) / 2),
        (
            "Rounded(Mixture([0.5, 0.5], [Normal(-a, b), Normal(a, b)]))",
            (50, 1),
            0,
            lambda: normal_between(49.5, 50.5),
        ),
    ],
)
def test_far_in_the_tails(call, given, value, exact):
    [[found], _] = density_and_bound(call, given, [value])
    with mp.workdps(40):
        assert found == pytest.approx(float(mp.log(exact())), rel=1e-11, abs=1e-10)


def test_draws_from_a_tail_whose_chance_underflows():
    masses = special.softmax(stats.poisson.logpmf(np.arange(600, 620), 50))
    draws = sampled("Truncated(Poisson(a), low=600)", (50,), 2000)
    assert_frequencies(np.bincount(draws.astype(int) - 600, minlength=20), masses)


def test_a_chain_of_negative_whole_numbers_is_solved_exactly():
    model = """
    initial: s = 0
    transition: s ~ Censored(Rounded(Normal(0.8 * s[t-1], 1)), low=-2, high=2)
    observation: y ~ Normal(s, 1)
    """
    data, levels = [0.3, -1.5, -2.4, 0.2, 1.9], np.arange(-2, 3)
    edges = np.array([-np.inf, -1.5, -0.5, 0.5, 1.5, np.inf])
    moves, chances = np.diff(special.ndtr(edges - 0.8 * levels[:, None])), 1.0 * (levels == 0)
    for y in data:
        chances = (chances * stats.norm.pdf(y - levels)) @ moves
    found = result("filter", model, {"y": data}, AUTO)
    assert found["method"]["name"] == "forward_backward"
    assert found["log_likelihood"] == pytest.approx(np.log(chances.sum()), abs=1e-10)


@pytest.mark.parametrize("call", ["ZeroInflated(p, Poisson(2))", "Censored(Binomial(9, p), 2)"])
def test_a_chance_inside_a_wrapper_is_not_conjugate(call):
    model = (
        f"parameters: p ~ Beta(1, 1)\ninitial: s = 0\ntransition: s = 0\nobservation: y ~ {call}"
    )
    assert not conjugate_family(check_text(model), "p")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("Censored(3, low=0)", "Censored needs a distribution here"),
        ("Censored(low=0)", "'distribution' is missing from Censored"),
        ("Censored(Normal(0), low=0)", "'sd' is missing from Normal"),
        ("Censored(Normal(0, 1), 2, 1)", "low must be less than high"),
        ("Censored(Poisson(1), low=0.5)", "a limit on counts must be a whole number"),
        ("Censored(VonMises(0, 1), low=0)", "VonMises cannot be used inside Censored"),
        ("Rounded(Poisson(1))", "Poisson already gives whole numbers"),
        ("Truncated(MvNormal([0], [[1]]), 0)", "MvNormal gives several"),
        ("Truncated(Uniform(0, 1), low=2)", "some value must lie between low and high"),
        ("Mixture([1], Normal(0, 1))", "List the distributions in brackets"),
        ("Mixture([1], [Normal(0, 1), Normal(1, 1)])", "a vector of 2, one for each"),
        ("Mixture([0.5, 0.6], [Normal(0, 1), Normal(1, 1)])", "the sum of the weights must be 1"),
        ("Mixture([0.5, 0.5], [Normal(0, 1), Poisson(1)])", "not both"),
        ("Censored(" * 9 + "Normal(0, 1)" + ")" * 9, "At most 8"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(JobError, match=message):
        sampled(call, ())
