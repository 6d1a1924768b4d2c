"""Dirichlet and LKJ, as draws and as the priors of parameters."""

import numpy as np
import pytest
from scipy import stats

from backsim_core.errors import JobError
from backsim_core.ir.derivatives import jacobian
from backsim_core.ir.expressions import evaluate
from backsim_core.model.checker import check_text
from backsim_core.model.unconstrained import constrained, coordinates, unconstrained
from tests.core.model.test_distributions import density_and_bound, sampled
from tests.core.support import AUTO, FALSE_ALARM, outcome, result

STILL = "initial: s = 0\ntransition: s = 0\n"
SHARES = f"parameters: w ~ Dirichlet([1, 2, 0.5])\n{STILL}observation: y ~ Categorical(w)"
CLASSES = {"y": [0] * 12 + [1] * 5 + [2] * 23}


def test_dirichlet_draws_and_density_with_a_missing_share():
    call, alpha = "Dirichlet([a, b, c, d])", (0.3, 2, 5, 1)
    draws = sampled(call, alpha, "wxyz")
    for shares, a in zip(draws.T, alpha, strict=True):
        assert stats.kstest(shares, stats.beta(a, sum(alpha) - a).cdf).pvalue > FALSE_ALARM
    density, bound = density_and_bound(call, alpha, draws[:50], "wxyz")
    np.testing.assert_allclose(density, stats.dirichlet(alpha).logpdf(draws[:50].T), rtol=1e-10)
    assert (density <= bound).all()
    gaps = [[0.1, np.nan, 0.5, np.nan], [0.1, 0.2, 0.3, 0.5]]
    exact = [stats.dirichlet([0.3, 5, 3]).logpdf([0.1, 0.5, 0.4]), -np.inf]
    np.testing.assert_allclose(density_and_bound(call, alpha, gaps, "wxyz")[0], exact)


def test_lkj_draws_have_the_known_marginals():
    model = f"parameters: R ~ LKJ(4, 0.7)\n{STILL}"
    arrays = outcome("simulate", model, None, {"trajectories": 5000}, steps=1).arrays
    for i, j in np.ndindex(4, 4):
        draws = arrays["parameters/R"][..., i, j]
        np.testing.assert_array_equal(draws, 1 if i == j else arrays["parameters/R"][..., j, i])
        if i < j:
            assert stats.kstest(draws, stats.beta(1.7, 1.7, -1, 2).cdf).pvalue > FALSE_ALARM


@pytest.mark.parametrize("call", ["Dirichlet([0.4, 2, 3, 1.5])", "LKJ(2, 3)", "LKJ(4, 1.5)"])
def test_the_coordinates_have_the_density_of_the_values_times_the_jacobian(call):
    model = check_text(f"parameters: p ~ {call}\n{STILL}")
    [draw] = model.priors.draws
    free = [value.key for value in draw.free_values]
    axes, (values, log_prior) = coordinates(free), constrained(model, free)
    slopes = jacobian([values[model.parameters.index(name)] for name in free], axes)
    point = np.random.default_rng(1).normal(size=len(free))
    found = evaluate([log_prior, *values, *np.ravel(slopes)], dict(zip(axes, point, strict=True)))
    known = {node: found[value] for node, value in zip(draw.values, values, strict=True)}
    inverses = unconstrained(model, free)
    back = evaluate([draw.log_density, *inverses], known)
    log_jacobian = np.linalg.slogdet([[found[slope] for slope in row] for row in slopes])[1]
    assert found[log_prior] == pytest.approx(back[draw.log_density] + log_jacobian)
    np.testing.assert_allclose([back[inverse] for inverse in inverses], point)


@pytest.mark.parametrize("method", ["pmmh", "pgas"])
def test_the_conjugate_posterior_of_shares(method):
    options = {"name": method, "particles": 8, "chains": 2, "warmup": 300, "draws": 2000}
    found = result("sample", SHARES, CLASSES, options)
    assert found["predictions"]["y"]["mean"][0] is not None
    exact = stats.dirichlet([13, 7, 23.5])
    for k, (mean, variance) in enumerate(zip(exact.mean(), exact.var(), strict=True)):
        summary = found["parameters"][f"w[{k}]"]
        assert abs(summary["mean"] - mean) < 4 * summary["mcse"]
        assert summary["sd"] == pytest.approx(variance**0.5, rel=3 / summary["ess_bulk"] ** 0.5)


def test_shares_are_fitted_with_their_multinomial_errors():
    model = SHARES.replace("s = 0", "s ~ Normal(0, 1)")
    found = result("fit", model, CLASSES, AUTO)["parameters"]
    for k, share in enumerate(np.bincount(CLASSES["y"]) / 40):
        assert found[f"w[{k}]"]["estimate"] == pytest.approx(share, abs=2e-3)
        assert found[f"w[{k}]"]["se"] == pytest.approx((share * (1 - share) / 40) ** 0.5, rel=0.03)


def test_a_correlation_is_fitted_and_sampled():
    model = """
    parameters: R ~ LKJ(2, 2)
    initial: x ~ MvNormal([0, 0], R)
    transition: x ~ MvNormal([0, 0], R)
    observation: y ~ Normal(x, 0.5)
    """
    y = np.random.default_rng(1).multivariate_normal([0, 0], [[1.25, 0.6], [0.6, 1.25]], 40)
    data, grid = {"y[0]": y[:, 0], "y[1]": y[:, 1]}, np.linspace(-1, 1, 4001)
    logs = sum(
        stats.norm.logpdf((y @ [1, sign])[:, None], 0, np.sqrt(2.5 + 2 * sign * grid)).sum(axis=0)
        for sign in (1, -1)
    )
    fitted, best = result("fit", model, data, AUTO)["parameters"], logs.argmax()
    assert fitted["R[0,0]"] == {"estimate": 1} and fitted["R[1,0]"] == pytest.approx(
        fitted["R[0,1]"]
    )
    assert fitted["R[0,1]"]["estimate"] == pytest.approx(grid[best], abs=1e-3)
    curvature = -np.diff(logs, 2)[best - 1] / (grid[1] - grid[0]) ** 2
    assert fitted["R[0,1]"]["se"] == pytest.approx(curvature**-0.5, rel=0.01)
    mean = np.average(grid, weights=np.exp(logs - logs.max()) * (1 - grid**2))
    for method in ("kalman_mh", "pgas"):
        options = {"name": method, "chains": 2, "warmup": 300, "draws": 1000}
        summary = result("sample", model, data, options)["parameters"]["R[1,0]"]
        assert abs(summary["mean"] - mean) < 4 * summary["mcse"]


def test_sampling_recovers_a_sparse_prior():
    model = f"parameters:\n w ~ Dirichlet([0.02, 1, 0.02])\n R ~ LKJ(3, 1)\n{STILL}"
    options = {"name": "auto", "chains": 2, "warmup": 1000, "draws": 4000}
    found = result("sample", f"{model}observation: y ~ Normal(s, 1)", {"y": [0]}, options)
    for name, exact in [("w[2]", stats.beta(0.02, 1.02)), ("R[1,2]", stats.beta(1.5, 1.5, -1, 2))]:
        summary = found["parameters"][name]
        for level, value in summary["quantiles"].items():
            error = (float(level) * (1 - float(level)) / summary["ess_bulk"]) ** 0.5
            assert abs(exact.cdf(value) - float(level)) < 5 * error


@pytest.mark.parametrize(
    ("call", "given", "message"),
    [
        ("Dirichlet([1, 1])", {"p[0]": 0.5}, r"all of .* or none, but lacks p\[1\]"),
        ("Dirichlet([1, 1])", {"p[0]": 0.5, "p[1]": 0.6}, "shares that sum to 1"),
        ("Dirichlet([1])", {}, "needs a vector of 2 or more"),
        ("LKJ(2, 1)", {"p[0,0]": 1, "p[0,1]": 0.5, "p[1,0]": 0.4, "p[1,1]": 1}, "symmetric"),
        ("LKJ(2.5, 1)", {}, "'size' must be a known whole number"),
        ("LKJ(100000, 1)", {}, "max_expanded_size"),
    ],
)
def test_faults_are_named(call, given, message):
    with pytest.raises(JobError, match=message):
        result("simulate", f"parameters: p ~ {call}\n{STILL}", steps=1, parameters=given)
