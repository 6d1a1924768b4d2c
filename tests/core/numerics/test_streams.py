import numpy as np
from scipy import stats

from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.streams import fill_normal, fill_uniform, new_stream
from tests.core.support import FALSE_ALARM, assert_mean


def drawn(fill, stream, count):
    out = workspace(count)
    fill(stream, out, count)
    return out


def test_each_lane_gives_the_published_xoshiro256_plus_plus_outputs():
    published = [
        41943041,
        58720359,
        3588806011781223,
        3591011842654386,
        9228616714210784205,
        9973669472204895162,
        14011001112246962877,
        12406186145184390807,
    ]
    stream = np.repeat(np.array([1, 2, 3, 4], np.uint64), 8)
    expected = [((word >> 12) + 0.5) / 2**52 for word in published]
    assert drawn(fill_uniform, stream, 64).tolist() == np.repeat(expected, 8).tolist()


def test_normals_are_normal_into_the_tails_and_uncorrelated():
    z = drawn(fill_normal, new_stream(1), 2_000_000)
    assert stats.kstest(z, "norm").pvalue > FALSE_ALARM
    assert_mean(np.abs(z) > 4, 2 * stats.norm.sf(4))
    for lag in (1, 8, 16):
        assert_mean(z[lag:] * z[:-lag], 0)
        assert_mean((z[lag:] ** 2 - 1) * (z[:-lag] ** 2 - 1), 0)


def test_paths_give_different_streams():
    streams = [
        new_stream(1),
        new_stream(2),
        new_stream(1, 0),
        new_stream(1, 1),
        new_stream(1, 0, 0),
    ]
    assert len(np.unique(streams)) == np.size(streams)
