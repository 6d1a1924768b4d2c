"""A curve gives the same values from NumPy and from a kernel."""

import gc

import numpy as np
from scipy.interpolate import make_interp_spline

from backsim_core.codegen.kernel import _compiled, compile_kernel
from backsim_core.codegen.sources import varying
from backsim_core.ir.curves import Curve
from backsim_core.ir.expressions import as_expr, evaluate, interpolate, leaf, substitute
from backsim_core.numerics.arrays import workspace
from tests.core.support import compiled_values

TIME = leaf("current", 0)


def test_values_inside_at_the_ends_and_outside():
    rng = np.random.default_rng(1)
    for size in (2, 3, 100):
        times, values = 1950 + np.cumsum(rng.uniform(0.1, 1, size)), rng.normal(size=size)
        curve = Curve("u", times, values)
        inside = np.concatenate([times, rng.uniform(times[0], times[-1], 200)])
        rounded = [times[0] - 1e-8, times[-1] + 1e-8]
        outside = [times[0] - 0.01, times[-1] + 0.01, np.nan, np.inf, -np.inf]
        at = np.concatenate([inside, rounded, outside])
        exact = [*make_interp_spline(times, values, k=1)(inside), *values[[0, -1]], *[np.nan] * 5]
        node = interpolate(curve, TIME)
        np.testing.assert_allclose(evaluate([node], {TIME: at})[node], exact, atol=1e-12)
        found = compiled_values(lambda _, node=node: node, at)
        np.testing.assert_allclose(found, exact, atol=1e-12)


def test_large_exact_times_get_no_slack_of_a_whole_gap():
    assert np.isnan(Curve("u", 1.7e9 + np.arange(3.0), np.zeros(3))(1.7e9 + 2.1))


def test_substitution_keeps_the_curve():
    node = interpolate(Curve("u", np.array([0.0, 2]), np.array([1.0, 5])), TIME)
    assert substitute([node], {TIME: as_expr(0.5)})[0].number == 2


def test_a_kernel_keeps_its_curve_alive():
    times = np.arange(1e5)
    kernel = compile_kernel([interpolate(Curve("u", times, 2 * times), TIME)], varying([TIME]))
    _compiled.cache_clear()
    gc.collect()
    source, out = workspace(1, 1), workspace(1, 1)
    source[0, 0] = 500.25
    kernel.bind(1, out, source)()
    assert out[0, 0] == 1000.5
