import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backsim_core.numerics import moments, resampling
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.pipelines import WholePipeline
from backsim_core.numerics.streams import new_stream
from tests.core.support import assert_frequencies, assert_mean


@numba.njit
def _systematic(stream, weights, count, cdf, out):
    for row in out:
        resampling.systematic(stream, weights, count, cdf, row)


@numba.njit
def _independent(stream, weights, count, cdf, out):
    resampling.fill_cdf(weights, count, cdf)
    resampling.draw_multinomial(stream, cdf, count, out, len(out))


@numba.njit
def _one_by_one(stream, log_weights, count, scratch, out):
    for index in range(len(out)):
        out[index] = resampling.draw_by_log_weight(stream, log_weights, count, scratch)


@numba.njit
def _describe(values, weights, count, space, out):
    moments.describe(values, weights, count, weights.sum(), space, out)


def in_workspace(values):
    array = workspace(len(values))
    array[: len(values)] = values
    return array


def uneven_weights(count, seed=0):
    random = np.random.default_rng([count, seed])
    weights = np.exp(2 * random.normal(size=count)) * (random.random(count) < 0.7)
    weights[[0, -1]] = 0
    weights[count // 2] = 1
    return weights / weights.sum()


COUNTS = [1, 2, 3, 16, 17, 64, 65, 300]


@pytest.mark.parametrize("count", COUNTS)
def test_systematic_offspring_are_unbiased_and_within_one_of_their_mean(count):
    weights, out = uneven_weights(count), workspace(4000, count + 1, dtype=np.int32)
    _systematic(new_stream(1), in_workspace(weights), count, resampling.new_cdf(count), out)
    offspring = np.array([np.bincount(row[:count], minlength=count) for row in out])
    assert np.abs(offspring - count * weights).max() < 1
    assert not offspring[:, weights == 0].any()
    assert_mean(offspring, count * weights, slack=10 / len(out))


@pytest.mark.parametrize("count", COUNTS)
def test_independent_draws_follow_the_weights(count):
    weights, out = uneven_weights(count), workspace(200_000, dtype=np.int32)
    _independent(new_stream(2), in_workspace(weights), count, resampling.new_cdf(count), out)
    assert_frequencies(np.bincount(out, minlength=count), weights)
    with np.errstate(divide="ignore"):
        _one_by_one(
            new_stream(3), in_workspace(np.log(weights) - 900), count, workspace(count), out
        )
    assert_frequencies(np.bincount(out, minlength=count), weights)


def test_a_function_optimised_inside_one_caller_still_serves_another():
    def three_draws(stream, log_weights, scratch):
        first = resampling.draw_by_log_weight(stream, log_weights, 30, scratch)
        second = resampling.draw_by_log_weight(stream, log_weights, 29, scratch)
        return first, second, resampling.draw_by_log_weight(stream, log_weights, 28, scratch)

    whole, plain = (
        numba.njit(three_draws, **options)(new_stream(1), workspace(30), workspace(30))
        for options in ({"pipeline_class": WholePipeline, "_nrt": False}, {})
    )
    assert whole == plain


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.integers(1, 3000), st.sampled_from([0, 1, 12]), st.sampled_from([0, 1e6]), st.integers(0, 99)
)
def test_weighted_summaries_equal_numpy(count, decimals, offset, seed):
    values = offset + np.random.default_rng(seed).standard_t(2, count).round(decimals)
    weights, out = uneven_weights(count, seed), np.zeros(moments.STATISTICS)
    _describe(in_workspace(values), in_workspace(weights), count, moments.new_histogram(count), out)
    mean = weights @ values
    np.testing.assert_allclose(
        out[:2], [mean, weights @ (values - mean) ** 2], rtol=1e-9, atol=1e-12
    )
    quantiles = np.quantile(values, moments.QUANTILES, weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(out[2:], quantiles, rtol=1e-15)
