"""The Metropolis proposal on the unconstrained scale, which learns its shape during warm-up.

First each axis finds its own scale; then the draws' covariance takes over (Haario, Saksman and
Tamminen, 2001). The size is not tuned to an acceptance rate, since a noisy likelihood lowers
that rate at every size. Some proposals are leaps: independent draws from a t distribution
fitted to the warm-up, which cross a near-normal posterior in one move.
"""

import math

import numpy as np
from scipy.special import ndtr

from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.streams import Stream, fill_normal

_AXIS_SHARE, _MOST_AXIS_TURNS = 0.3, 60
_AXIS_ACCEPTANCE = 0.25
_STEP = 2.4
_RELEARN_EVERY = 20
_LEAP_FREEDOM = 5
_RARE_LEAPS, _USUAL_LEAPS = 0.1, 0.7


def warmup_for(size: int) -> int:
    """A covariance has size^2 entries, and a walk needs `size` steps to say anything new."""
    return min(max(1000, 150 * size * size), 50_000)


class RandomWalk:
    def __init__(self, size: int, warmup: int) -> None:
        self._size, self._warmup = size, warmup
        self._axis_turns = min(int(_AXIS_SHARE * warmup), _MOST_AXIS_TURNS * size)
        self._scales, self._centre = np.full(size, 0.3), np.zeros(size)
        self._root = np.diag(self._scales) / _STEP
        """Times its transpose, the covariance."""
        self._inverse = np.linalg.inv(self._root)
        self._tallies = np.zeros((2, 2))
        """For steps and for leaps, once both are in use: those tried, and those accepted."""
        self._points = np.zeros((warmup, size))
        self._normals = workspace(size + _LEAP_FREEDOM + 1)
        self._has_leapt = False

    def propose(self, stream: Stream, iteration: int, point: Floats) -> tuple[Floats, float]:
        """And the log of the density of proposing the way back, over that of the way there."""
        size = self._size
        fill_normal(stream, self._normals, size + _LEAP_FREEDOM + 1)
        normals, radius = self._normals[:size], self._normals[size : size + _LEAP_FREEDOM]
        if iteration < self._axis_turns:
            return point + normals * self._scales * (np.arange(size) == iteration % size), 0.0
        self._has_leapt = ndtr(self._normals[size + _LEAP_FREEDOM]) < self._leap_share(iteration)
        if not self._has_leapt:
            return point + self._root @ normals * (_STEP / math.sqrt(max(size, 1))), 0.0
        there = normals * math.sqrt(_LEAP_FREEDOM / (radius @ radius))
        here = self._inverse @ (point - self._centre)
        ratio = (_LEAP_FREEDOM + there @ there) / (_LEAP_FREEDOM + here @ here)
        return self._centre + self._root @ there, 0.5 * (_LEAP_FREEDOM + size) * math.log(ratio)

    def _leap_share(self, iteration: int) -> float:
        if not self._size or self._warmup < 2 * _RELEARN_EVERY or iteration < self._warmup // 2:
            return 0.0
        step_rate, leap_rate = (self._tallies[:, 1] + 1) / (self._tallies[:, 0] + 4)
        return _USUAL_LEAPS if leap_rate * self._size > step_rate else _RARE_LEAPS

    def learn(self, iteration: int, point: Floats, chance: float) -> None:
        """`chance` is that with which this warm-up iteration's proposal was accepted."""
        if not self._size:
            return
        self._points[iteration] = point
        if iteration < self._axis_turns:
            rate = 3 / math.sqrt(1 + iteration // self._size)
            self._scales[iteration % self._size] *= math.exp(rate * (chance - _AXIS_ACCEPTANCE))
        elif iteration >= self._warmup // 2:
            self._tallies[int(self._has_leapt)] += 1, chance
        since = iteration + 1 - self._axis_turns
        if since >= 0 and since % (_RELEARN_EVERY << (since // 2000).bit_length()) == 0:
            self._fit(
                self._points[max(self._axis_turns // 2, (iteration + 1) // 4) : iteration + 1]
            )

    def _fit(self, points: Floats) -> None:
        moves = np.count_nonzero(np.diff(points, axis=0).any(axis=1))
        # The axes' scales count as a few moves, which keeps the covariance regular.
        trust = moves / (moves + 1 + self._size)
        spread = np.atleast_2d(np.cov((points / self._scales).T, bias=True))
        values, vectors = np.linalg.eigh(
            trust * spread + (1 - trust) * np.eye(self._size) / _STEP**2
        )
        lengths = np.sqrt(np.maximum(values, 1e-12))
        self._centre, self._root = points.mean(axis=0), self._scales[:, None] * vectors * lengths
        self._inverse = np.ascontiguousarray((vectors / lengths).T / self._scales)

    def checkpoint(self, iteration: int) -> Arrays:
        points = self._points[: iteration * (iteration < self._warmup)]
        return {name: getattr(self, f"_{name}") for name in _LEARNT} | {"points": points}

    def restore(self, state: Arrays) -> None:
        for name in _LEARNT:
            setattr(self, f"_{name}", state[name].copy())
        self._points[: len(state["points"])] = state["points"]


_LEARNT = ("scales", "centre", "root", "inverse", "tallies")
