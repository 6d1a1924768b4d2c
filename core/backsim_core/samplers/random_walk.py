"""A random-walk proposal on the unconstrained scale, which learns its shape during warm-up.

First each axis finds its own scale; then the draws' covariance takes over (Haario, Saksman and
Tamminen, 2001). The size is not tuned to an acceptance rate, since a noisy likelihood lowers
that rate at every size.
"""

import numpy as np

from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.streams import Stream, fill_normal

_AXIS_SHARE = 0.3
_AXIS_ACCEPTANCE = 0.25
_STEP = 2.4
_RELEARN_EVERY = 20


class RandomWalk:
    def __init__(self, size: int, warmup: int) -> None:
        self._size, self._warmup = size, warmup
        self._axis_turns = int(_AXIS_SHARE * warmup)
        self._scales = np.full(size, 0.3)
        self._factor = np.diag(self._scales) / np.sqrt(max(size, 1))
        self._points = np.zeros((warmup, size))
        self._normals = workspace(size)

    def step(self, stream: Stream, iteration: int) -> Floats:
        fill_normal(stream, self._normals, self._size)
        normals = self._normals[: self._size]
        if iteration < self._axis_turns:
            return (
                normals * self._scales * (np.arange(self._size) == iteration % max(self._size, 1))
            )
        return self._factor @ normals

    def learn(self, iteration: int, point: Floats, chance: float) -> None:
        """`chance` is that with which this warm-up iteration's proposal was accepted."""
        if not self._size:
            return
        self._points[iteration] = point
        if iteration < self._axis_turns:
            rate = 3 / np.sqrt(1 + iteration // self._size)
            self._scales[iteration % self._size] *= np.exp(rate * (chance - _AXIS_ACCEPTANCE))
        done = iteration + 1
        if (
            done >= self._axis_turns
            and (done - self._axis_turns) % max(_RELEARN_EVERY, done // 100) == 0
        ):
            recent = self._points[max(self._axis_turns // 2, done // 3) : done]
            moves = np.count_nonzero(np.diff(recent, axis=0).any(axis=1))
            # The axes' scales count as a few moves, which keeps the covariance regular.
            trust = moves / (moves + 1 + self._size)
            spread = np.atleast_2d(np.cov(recent.T, bias=True))
            covariance = trust * spread + (1 - trust) * np.diag((self._scales / _STEP) ** 2)
            values, vectors = np.linalg.eigh(covariance / np.outer(self._scales, self._scales))
            root = self._scales[:, None] * vectors * np.sqrt(np.abs(values))
            self._factor = _STEP / np.sqrt(self._size) * root

    def checkpoint(self, iteration: int) -> Arrays:
        points = self._points[: iteration * (iteration < self._warmup)]
        return {"scales": self._scales, "factor": self._factor, "points": points}

    def restore(self, state: Arrays) -> None:
        self._scales, self._factor = state["scales"].copy(), state["factor"].copy()
        self._points[: len(state["points"])] = state["points"]
