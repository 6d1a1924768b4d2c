"""Each algorithm against enumeration, on targets where every value depends on its whole past."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from backsim import InvalidJobError, JobFailedError
from backsim.sequential import backward_simulate, conditional_smc, smc


class Tables:
    """Bits with a random factor and proposal for each past. The memory numbers the past."""

    def __init__(self, seed, steps=3, ruled_out=()):
        rng = np.random.default_rng(seed)
        self.steps = steps
        logs = [rng.normal(0, 0.7, 2**step) for step in range(steps + 1)]
        self.factors = [later - np.repeat(past, 2) for past, later in itertools.pairwise(logs)]
        self.chances = [rng.uniform(0.25, 0.75, 2**step) for step in range(steps)]
        for step, past in ruled_out:
            self.factors[step][past] = -np.inf
        self.paths = np.array(list(itertools.product([0, 1], repeat=steps)))
        logs = sum(np.repeat(factors, 2**steps // len(factors)) for factors in self.factors)
        self.evidence = np.exp(logs).sum()
        self.probabilities = np.exp(logs) / self.evidence
        for step, past in ruled_out:  # nothing may look past a zero
            self.factors[step + 1][2 * past : 2 * past + 2] = np.nan

    def start(self, count):
        return np.zeros(count, dtype=int)

    def propose(self, step, past, rng):
        return (rng.random(len(past)) < self.chances[step][past]).astype(int)

    def log_proposal(self, step, past, bit):
        return np.log(np.abs(1 - bit - self.chances[step][past]))

    def extend(self, step, past, bit):
        return 2 * past + bit, self.factors[step][2 * past + bit]

    def shares(self, paths, weights=None):
        numbers = np.asarray(paths) @ 2 ** np.arange(self.steps)[::-1]
        return np.bincount(numbers, weights, len(self.paths))


class Fading:
    """Normal shocks, whose fading sum is seen through noise. With `order`, a moving sum."""

    steps = 30

    def __init__(self, order=None):
        self.order = order

    def start(self, count):
        return np.zeros((count, self.order or 1))

    def propose(self, step, memory, rng):
        return rng.normal(size=len(memory))

    def log_proposal(self, step, memory, shock):
        return -(shock**2) / 2

    def extend(self, step, memory, shock):
        if self.order:
            level, memory = memory.sum(axis=1) + shock, np.column_stack([memory[:, 1:], shock])
        else:
            level = 0.6 * memory[:, 0] + shock
            memory = level[:, None]
        return memory, -(shock**2 + (np.sin(step) - level) ** 2) / 2


def assert_unbiased(estimates, exact):
    assert np.all(np.abs(np.mean(estimates, axis=0) - exact) <= 4 * stats.sem(estimates) + 1e-12)


@pytest.mark.parametrize("target", [Tables(1), Tables(2, steps=1), Tables(3, 4, [(1, 2)])])
def test_weighted_by_the_evidence_both_kinds_of_path_are_unbiased(target):
    rng, forward, backward = np.random.default_rng(1), [], []
    for _ in range(300):
        run = smc(target, particles=16, rng=rng)
        paths = backward_simulate(run, trajectories=20, rng=rng).paths
        forward.append(np.exp(run.log_evidence) * target.shares(run.paths, run.weights))
        backward.append(np.exp(run.log_evidence) * target.shares(paths) / 20)
    for estimates in (forward, backward):
        assert_unbiased(estimates, target.evidence * target.probabilities)


@pytest.mark.parametrize("particles", [2, 3])
@pytest.mark.parametrize("kernel", ["plain", "ancestors", "backward"])
def test_the_kernels_leave_the_target_invariant(kernel, particles):
    target, rng = Tables(3, ruled_out=[(1, 1)] * (particles == 3)), np.random.default_rng(2)
    before, after = rng.choice(target.paths, 1500, p=target.probabilities), []
    for path in before:
        run = conditional_smc(
            target, path, particles=particles, ancestor_sampling=kernel == "ancestors", rng=rng
        )
        if kernel == "backward":
            after.extend(backward_simulate(run, trajectories=1, rng=rng).paths)
        else:
            after.append(run.draw(rng))
    counts, expected = target.shares(after), len(after) * target.probabilities
    assert counts[expected == 0].sum() == 0
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-3
    assert (before != after).any(axis=1).mean() > 0.1
    assert run.log_evidence is None


def test_the_free_particles_draw_their_ancestors_independently():
    """Under equal weights, one of two particles ends the path and one of two starts it."""
    target, rng = Fading(1), np.random.default_rng(9)
    target.steps, target.extend = 2, lambda step, memory, shock: (memory, -(shock**2) / 2)
    options = {"particles": 2, "ancestor_sampling": False, "rng": rng}
    moved = [conditional_smc(target, [0, 0], **options).draw(rng)[0] != 0 for _ in range(400)]
    assert_unbiased(np.array(moved, dtype=float), 1 / 4)


def test_ancestor_sampling_moves_the_start_of_a_path_that_plain_gibbs_holds():
    rng, path = np.random.default_rng(3), np.zeros(Fading.steps)

    def moves(**options):
        runs = [
            conditional_smc(Fading(1), path, particles=4, rng=rng, **options) for _ in range(20)
        ]
        return sum(run.draw(rng)[0] != 0 for run in runs)

    assert moves(ancestor_sampling=False) <= 2
    assert moves() >= 7


def smoothed(target, truncation):
    rng = np.random.default_rng(4)
    run = smc(target, particles=30, rng=rng)
    return backward_simulate(run, trajectories=40, truncation=truncation, rng=rng)


@pytest.mark.parametrize("order", [1, 3])
def test_a_finite_memory_is_weighed_no_further_than_it_reaches(order):
    exact = smoothed(Fading(order), None)
    assert exact.depths.max() == order
    assert np.array_equal(exact.paths, smoothed(Fading(order), order).paths)


def test_truncation_draws_nearly_the_same_paths_for_less():
    exact, adaptive, short = (smoothed(Fading(), depth) for depth in (None, "adaptive", 1))
    assert exact.depths[0].tolist() == list(reversed(range(Fading.steps)))
    assert adaptive.depths.max() < 15
    assert short.depths.max() == 1
    assert (adaptive.paths == exact.paths).mean() > 0.97
    assert (short.paths == exact.paths).mean() < 0.8
    rng = np.random.default_rng(5)
    assert (
        conditional_smc(Fading(), exact.paths[0], particles=3, truncation=2, rng=rng).depths[0] == 2
    )


def broken(name, spoil):
    target = Fading()
    sound = getattr(target, name)
    setattr(
        target, name, lambda step, *rest: (spoil if step == 2 else lambda x: x)(sound(step, *rest))
    )
    return target


@pytest.mark.parametrize(
    ("name", "spoil", "code", "words"),
    [
        ("propose", lambda x: np.r_[np.nan, x[1:]], "not_a_number", "1 of 5 particles"),
        ("propose", lambda x: x[0], "invalid_target", "a row for each of 5"),
        ("propose", lambda x: x[:, None], "invalid_target", "(5,) at step 0"),
        ("log_proposal", lambda x: x * np.nan, "not_a_number", "log_proposal"),
        ("log_proposal", lambda x: x - np.inf, "invalid_target", "log_proposal is -inf"),
        ("extend", lambda x: (x[0], x[1] + np.inf), "not_a_number", "extend"),
        ("extend", lambda x: (x[0], x[1] - np.inf), "zero_likelihood", "All 5 particles"),
        ("extend", lambda x: (x[0], x[1][:, None]), "invalid_target", "not (5, 1)"),
        ("extend", lambda x: x[1], "invalid_target", "a pair"),
    ],
)
def test_a_faulty_target_is_reported_with_its_step(name, spoil, code, words):
    with pytest.raises(JobFailedError, match="step 2") as failure:
        smc(broken(name, spoil), particles=5, rng=np.random.default_rng(6))
    assert failure.value.code == code
    assert words in failure.value.message


@pytest.mark.parametrize("ancestor_sampling", [False, True])
@pytest.mark.parametrize(
    ("path", "words"),
    [([0, 1, 0], "step 1"), ([0.5, 0, 0], "draws int64"), ([[0], [0], [0]], "of shape")],
)
def test_a_reference_that_the_target_cannot_give_is_reported(path, words, ancestor_sampling):
    target, rng = Tables(1, ruled_out=[(1, 1), (1, 3)]), np.random.default_rng(7)
    with pytest.raises(JobFailedError, match=words):
        conditional_smc(target, path, particles=3, ancestor_sampling=ancestor_sampling, rng=rng)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"particles": 1}, "from 2 up"),
        ({"particles": 2.5}, "whole number"),
        ({"rng": 1}, "default_rng"),
        ({"truncation": 0}, "'adaptive'"),
        ({"truncation": 1, "ancestor_sampling": False}, "only with"),
        ({"reference": [0, 1]}, "3 steps"),
        ({"reference": [0, 1, np.nan]}, "finite"),
        ({"target": object()}, "no 'steps'"),
    ],
)
def test_bad_arguments_are_refused(changed, words):
    sound = {"target": Tables(1), "reference": [0, 0, 0], "particles": 2}
    with pytest.raises(InvalidJobError, match=words):
        conditional_smc(**sound | {"rng": np.random.default_rng(8)} | changed)


def test_it_loads_neither_numba_nor_celery():
    code = "import sys, backsim.sequential; sys.exit(bool({'numba', 'celery'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
