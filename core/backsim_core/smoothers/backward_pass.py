"""Samplers that draw each trajectory's parent from among the filter's particles."""

import numpy as np

from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.language.structure import link_bound
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.streams import Stream
from backsim_core.smoothers import metropolis_loop, rejection_loop
from backsim_core.smoothers.backward_kernels import (
    BackwardKernels,
    backward_kernels,
    first_nan,
    pair_error,
)
from backsim_core.smoothers.history import WORK_AT_ONCE
from backsim_core.smoothers.walk import STEP, Walker

UNLIMITED = 2**62


class AmongParticles(Walker):
    def __init__(self, forward: ForwardPass, trajectories: int, rejects: bool) -> None:
        super().__init__(forward, trajectories)
        self._kernels = self.compile(rejects)
        self._program = self._kernels.program(forward)
        self._features = workspace(self._kernels.feature_count + 1, forward.cloud.size)

    def compile(self, rejects: bool) -> BackwardKernels:
        return backward_kernels(self.forward.problem.model, rejects)

    def _failure(self, parent: int, trajectory: int) -> Exception:
        step = int(self.walk.cursor[STEP])
        previous = self.forward.particles_at(step)[:, parent]
        return pair_error(self.forward, step + 1, previous, self.walk.later[:, trajectory])


class ExactWalker(AmongParticles):
    """Up to `most_trials` rejection trials a draw, fewer if it `adapts`, then every weight."""

    def __init__(
        self, forward: ForwardPass, trajectories: int, most_trials: int, adapts: bool = False
    ) -> None:
        model = forward.problem.model
        rejects = most_trials > 0 and link_bound(model) is not None
        super().__init__(forward, trajectories, rejects)
        width = max(trajectories, rejection_loop.LEAST_TRIALS)
        pending, proposed, owners = workspace(3, width, dtype=np.int32)
        self._trials = rejection_loop.Trials(
            most=most_trials if rejects else 0,
            trial_cost=rejection_loop.TRIAL_COST if adapts else 0,
            status=np.zeros(4, dtype=np.int64),
            pending=pending,
            proposed=proposed,
            owners=owners,
            features=self._features,
            log_weights=workspace(1, forward.cloud.size),
            trial_features=workspace(self._kernels.feature_count, width),
            trial_later=workspace(model.slot_count, width),
            margins=workspace(1, width),
        )

    def go_down(self, stream: Stream, lowest: int) -> None:
        stuck = rejection_loop.walk_back(
            self._program, self.past, self.walk, self._trials, stream, lowest, WORK_AT_ONCE
        )
        if stuck >= 0:
            raise self._failure(first_nan(self._trials.log_weights, self.past.size), stuck)


class MetropolisWalker(AmongParticles):
    """The forward pass must keep its lineage."""

    def __init__(self, forward: ForwardPass, trajectories: int, moves: int) -> None:
        super().__init__(forward, trajectories, rejects=False)
        self._chains = metropolis_loop.Chains(
            moves=moves,
            proposed=workspace(trajectories, dtype=np.int32),
            features=self._features,
            trial_features=workspace(self._kernels.feature_count, trajectories),
            offered=workspace(1, trajectories),
            scores=workspace(trajectories),
        )

    def go_down(self, stream: Stream, lowest: int) -> None:
        chains = self._chains
        if metropolis_loop.walk_back(
            self._program, self.past, self.walk, chains, stream, lowest, WORK_AT_ONCE
        ):
            trajectory = first_nan(chains.offered, self.walk.size)
            raise self._failure(chains.proposed[trajectory], trajectory)
