"""Each distribution, as a user writes it, against SciPy."""

import itertools

import numpy as np
import pytest
from scipy import stats

from backsim_core.ir.expressions import as_expr, leaf, total
from backsim_core.model.checker import check_text
from backsim_core.model.distributions import DISTRIBUTIONS
from tests.core.support import FALSE_ALARM, assert_frequencies, assert_mean, kernel_values, outcome

DRAWS = 100_000
# Arguments are given as parameters, so that the compiled code and not constant folding is tested.
SCALARS = [
    ("Normal(a, b)", (1, 2), stats.norm(1, 2)),
    ("Normal(a, var=b)", (1, 2), stats.norm(1, 2**0.5)),
    ("Normal(precision=b, mean=a)", (1, 4), stats.norm(1, 0.5)),
    ("StudentT(a, b, c)", (3.5, 1, 2), stats.t(3.5, 1, 2)),
    ("StudentT(a, b, c)", (0.8, 0, 1), stats.t(0.8)),
    ("StudentT(a, b, c)", (1e14, 0, 1), stats.norm()),
    ("Laplace(a, b)", (-1, 0.5), stats.laplace(-1, 0.5)),
    ("Cauchy(a, b)", (2, 3), stats.cauchy(2, 3)),
    ("LogNormal(a, b)", (0.3, 0.8), stats.lognorm(0.8, scale=np.exp(0.3))),
    ("HalfNormal(a)", (2,), stats.halfnorm(scale=2)),
    ("TruncatedNormal(a, b, c, d)", (1, 2, 0, 2), stats.truncnorm(-0.5, 0.5, 1, 2)),
    ("TruncatedNormal(a, b, c, d)", (0, 1, 40, 41), stats.truncnorm(40, 41)),
    ("TruncatedNormal(a, b, low=c)", (0, 2, 1), stats.truncnorm(0.5, np.inf, 0, 2)),
    ("TruncatedNormal(a, b, high=c)", (0, 1, -9), stats.truncnorm(-np.inf, -9)),
    ("Uniform(a, b)", (-1, 3), stats.uniform(-1, 4)),
    ("Beta(a, b)", (2, 5), stats.beta(2, 5)),
    ("Beta(a, b)", (0.05, 0.6), stats.beta(0.05, 0.6)),
    ("Gamma(a, rate=b)", (6.25, 2), stats.gamma(6.25, scale=0.5)),
    ("Gamma(a, rate=b)", (1, 1), stats.gamma(1)),
    ("Gamma(shape=a, scale=b)", (0.1, 3), stats.gamma(0.1, scale=3)),
    ("InverseGamma(a, b)", (3, 2), stats.invgamma(3, scale=2)),
    ("InverseGamma(a, b)", (0.4, 2), stats.invgamma(0.4, scale=2)),
    ("Exponential(rate=a)", (4,), stats.expon(scale=0.25)),
    ("Weibull(a, b)", (1.7, 2), stats.weibull_min(1.7, scale=2)),
    ("Weibull(a, b)", (0.3, 5), stats.weibull_min(0.3, scale=5)),
    ("BetaBinomial(a, b, c)", (12, 2, 3.5), stats.betabinom(12, 2, 3.5)),
    ("BetaBinomial(a, b, c)", (300, 0.2, 0.1), stats.betabinom(300, 0.2, 0.1)),
    ("BetaBinomial(a, b, c)", (9, 1e14, 3e14), stats.binom(9, 0.25)),
    ("VonMises(a, b)", (0, 2), stats.vonmises(2)),
    ("VonMises(a, b)", (0, 1e-9), stats.vonmises(1e-9)),
    ("VonMises(a, b)", (0.5, 5000), stats.vonmises(5000, 0.5)),
    ("Bernoulli(a)", (0.3,), stats.bernoulli(0.3)),
    *[
        ("Binomial(a, b)", case, stats.binom(*case))
        for case in [
            (7, 0.4),
            (20, 0.5),
            (500, 0.97),
            (900, 0.3),
            (120, 0.5),
            (119, 0.5),
            (10**5, 6.1e-4),
            (10**12, 2e-10),
            (5, 0),
            (5, 1),
            (0, 0.5),
        ]
    ],
    *[("Poisson(a)", (mean,), stats.poisson(mean)) for mean in (0, 0.01, 9.99, 59.9, 60, 300, 1e5)],
    ("NegativeBinomial(mean=a, size=b)", (12, 3), stats.nbinom(3, 3 / 15)),
    ("NegativeBinomial(mean=a, size=b)", (2, 0.2), stats.nbinom(0.2, 0.2 / 2.2)),
    ("NegativeBinomial(mean=a, size=b)", (4, 1e17), stats.poisson(4)),
    (
        "Categorical([a, b, c, d])",
        (0.2, 0, 0.5, 0.3),
        stats.rv_discrete(values=(range(4), [0.2, 0, 0.5, 0.3])),
    ),
]
COV = np.array([[2, 0.6, -0.4], [0.6, 1, 0.2], [-0.4, 0.2, 0.5]])
MV_NORMAL = "MvNormal([a, 0, -1], cov=[[2, b, -0.4], [b, 1, 0.2], [-0.4, 0.2, 0.5]])", (1, 0.6)
EXITS = 1 - np.exp(-0.75)
SPLITS = [
    ("Multinomial(a, [b, 0.5, 0.5 - b])", (6, 0.2), [0.2, 0.5, 0.3, 0]),
    ("EulerMultinomial(a, [b, 0, 0.5], 0.5)", (6, 1), [EXITS * 2 / 3, 0, EXITS / 3, 1 - EXITS]),
]
each_scalar = pytest.mark.parametrize(
    ("call", "given", "exact"), SCALARS, ids=[f"{c}{g}" for c, g, _ in SCALARS]
)


def text(call, names):
    target = names if len(names) == 1 else f"[{', '.join(names)}]"
    return (
        f"parameters: a, b, c, d\ninitial: s = 0\ntransition: s = 0\nobservation: {target} ~ {call}"
    )


def padded(given):
    return dict(itertools.zip_longest("abcd", given, fillvalue=0.0))


def sampled(call, given, names="x"):
    made = outcome(
        "simulate",
        text(call, names),
        None,
        {"trajectories": DRAWS},
        steps=1,
        parameters=padded(given),
    )
    return np.squeeze([made.arrays[f"observations/{name}"][:, 0] for name in names]).T


def density_and_bound(call, given, values, names="x"):
    [draw] = check_text(text(call, names)).observation.draws
    inputs = [*draw.values, *(leaf("parameter", name) for name in "abcd")]
    columns = np.broadcast_arrays(*np.reshape(values, (len(values), -1)).T, *padded(given).values())
    return kernel_values([draw.log_density, total(draw.log_bound_terms)], inputs, columns)


def is_discrete(exact):
    return hasattr(exact, "pmf")


def test_every_distribution_is_covered():
    calls = [case[0] for case in (*SCALARS, MV_NORMAL, *SPLITS)]
    with_own_files = {"Dirichlet", "LKJ", "LogDensity"}
    assert {call.split("(")[0] for call in calls} | with_own_files == set(DISTRIBUTIONS)


@each_scalar
def test_density_and_its_bound(call, given, exact):
    values = np.append(exact.ppf(np.linspace(0.001, 0.999, 61)), [-2.5, -1, 0.25, 3, 50])
    density, bound = density_and_bound(call, given, values)
    with np.errstate(divide="ignore"):
        expected = (
            np.log(exact.pmf(values))
            if given[0] == 10**12
            else (exact.logpmf if is_discrete(exact) else exact.logpdf)(values)
        )
    np.testing.assert_allclose(density, expected, rtol=1e-9, atol=1e-9)
    possible = density > -np.inf
    assert (density[possible] <= bound[possible] + 1e-9).all()


@each_scalar
def test_no_term_of_a_bound_reads_both_the_value_and_an_argument(call, given, exact):
    [draw] = check_text(text(call, "x")).observation.draws
    terms = draw.distribution.log_bound(leaf("current", 0), *draw.arguments)
    assert not any({"current", "parameter"} <= as_expr(term).kinds for term in terms)


@each_scalar
def test_sampler(call, given, exact):
    draws = sampled(call, given)
    if is_discrete(exact):
        assert (draws == draws.round()).all()
        counts = np.bincount(draws.astype(int))
        masses = exact.pmf(np.arange(len(counts)))
        assert_frequencies([*counts, 0], [*masses, exact.sf(len(counts) - 1)])
    else:
        assert stats.kstest(draws, exact.cdf).pvalue > FALSE_ALARM


def test_poisson_with_a_vast_mean():
    assert (
        stats.kstest(sampled("Poisson(a)", (1e13,)), stats.norm(1e13, 1e13**0.5).cdf).pvalue
        > FALSE_ALARM
    )


def test_von_mises_draws_wrap_and_its_density_is_periodic():
    draws = sampled("VonMises(a, b)", (3, 2))
    assert np.abs(draws).max() <= np.pi
    assert (
        stats.kstest((draws - 3 + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(2).cdf).pvalue
        > FALSE_ALARM
    )


@pytest.mark.parametrize(
    ("call", "given"),
    [
        ("Normal(a, b)", (0, -1)),
        ("Normal(a, var=b)", (0, -1)),
        ("Gamma(a, rate=b)", (-1, 1)),
        ("Uniform(a, b)", (2, 2)),
        ("Bernoulli(a)", (1.1,)),
        ("Binomial(a, b)", (2.5, 0.5)),
        ("Poisson(a)", (-1,)),
        ("Poisson(a)", (np.nan,)),
        ("Categorical([a, b])", (0.5, 0.6)),
    ],
)
def test_invalid_arguments_give_nan_and_not_a_density(call, given):
    assert np.isnan(density_and_bound(call, given, [1.0, 0.0, -3.0])[0]).all()


@pytest.mark.parametrize("seen", list(itertools.product([False, True], repeat=3)))
def test_mv_normal_density_is_that_of_the_observed_part(seen):
    seen, values = np.array(seen), np.random.default_rng(0).normal(size=(5, 3))
    density, bound = density_and_bound(*MV_NORMAL, np.where(seen, values, np.nan), "xyz")
    expected = 0.0
    if seen.any():
        marginal = stats.multivariate_normal(np.array([1, 0, -1])[seen], COV[np.ix_(seen, seen)])
        expected = marginal.logpdf(values[:, seen])
    np.testing.assert_allclose(density, expected, rtol=1e-12)
    assert (density <= bound).all()


def test_mv_normal_sampler():
    whitened = np.linalg.solve(
        np.linalg.cholesky(COV), (sampled(*MV_NORMAL, "xyz") - [1, 0, -1]).T
    ).T
    assert_mean(whitened[:, :, None] * whitened[:, None, :], np.eye(3))
    assert stats.kstest(whitened.ravel(), "norm").pvalue > FALSE_ALARM


def test_mv_normal_draws_from_a_singular_covariance():
    draws = sampled("MvNormal([0, 0], cov=[[a^4 / 4, a^3 / 2], [a^3 / 2, a^2]])", (0.3,), "xy")
    np.testing.assert_allclose(draws[:, 0], 0.15 * draws[:, 1])
    assert stats.kstest(draws[:, 1] / 0.3, "norm").pvalue > FALSE_ALARM


@pytest.mark.parametrize(("call", "given", "chances"), SPLITS)
def test_multinomials(call, given, chances):
    cells = np.array(list(itertools.product(range(7), repeat=3)))
    masses = stats.multinomial(6, chances).pmf(np.column_stack([cells, 6 - cells.sum(axis=1)]))
    np.testing.assert_allclose(
        np.exp(density_and_bound(call, given, cells, "xyz")[0]), masses, atol=1e-13
    )
    codes = sampled(call, given, "xyz").astype(int) @ [49, 7, 1]
    assert_frequencies(np.bincount(codes, minlength=343), masses)
    first_alone = np.column_stack([range(7), np.full((7, 2), np.nan)])
    np.testing.assert_allclose(
        density_and_bound(call, given, first_alone, "xyz")[0],
        stats.binom(6, chances[0]).logpmf(range(7)),
    )
