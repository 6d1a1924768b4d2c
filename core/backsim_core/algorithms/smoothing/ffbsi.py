"""Forward filtering, backward simulation (FFBSi; Godsill, Doucet and West, 2004).

Each trajectory starts from a draw among the last step's particles. At each earlier step it takes
particle i with probability proportional to w_i f(later state | x_i). The samplers here are the
ways of making that draw in Lindsten and Schön (2013, Algorithms 4 to 7 and 12).
"""

from functools import partial

import numpy as np

from backsim_core.algorithms.failures import first_nan
from backsim_core.algorithms.smc.ancestor_sampling import AncestorSampler
from backsim_core.algorithms.smc.backward_kernels import BackwardKernels, backward_kernels
from backsim_core.algorithms.smc.forward_pass import ForwardPass
from backsim_core.algorithms.smoothing import metropolis_loop, rejection_loop
from backsim_core.algorithms.smoothing.backward_sampler import EXHAUSTIVE, STEP, BackwardSampler
from backsim_core.algorithms.smoothing.history import WORK_AT_ONCE, Progress
from backsim_core.model.structure import transition_density_bound
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.streams import Stream
from backsim_core.protocol.checkpoints import Arrays

UNLIMITED = 2**62


class ParticleBackwardSampler(BackwardSampler):
    def __init__(self, forward: ForwardPass, trajectories: int, rejects: bool) -> None:
        super().__init__(forward, trajectories)
        self._kernels = self.compile(rejects)
        self._program = self._kernels.program(forward.filled(self._kernels.table))
        self._features = workspace(self._kernels.feature_count + 1, forward.cloud.size)

    def compile(self, rejects: bool) -> BackwardKernels:
        return backward_kernels(
            self.forward.problem.model, rejects, self.forward.problem.drops_undefined
        )

    def _failure(self, parent: int, trajectory: int) -> Exception:
        step = int(self.batch.cursor[STEP])
        previous = self.forward.particles_at(step)[:, parent]
        return self.forward.pair_error(step + 1, previous, self.batch.later[:, trajectory])


class RejectionSampler(ParticleBackwardSampler):
    """Up to `most_trials` rejection trials a draw, fewer if it `adapts`, then every weight."""

    def __init__(
        self, forward: ForwardPass, trajectories: int, most_trials: int, adapts: bool = False
    ) -> None:
        model = forward.problem.model
        rejects = most_trials > 0 and transition_density_bound(model) is not None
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

    def step_back(self, stream: Stream, lowest: int) -> None:
        stuck = rejection_loop.simulate_backward(
            self._program, self.history, self.batch, self._trials, stream, lowest, WORK_AT_ONCE
        )
        if stuck >= 0:
            raise self._failure(first_nan(self._trials.log_weights, self.history.size), stuck)


class MetropolisSampler(ParticleBackwardSampler):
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

    def step_back(self, stream: Stream, lowest: int) -> None:
        chains = self._chains
        if metropolis_loop.simulate_backward(
            self._program, self.history, self.batch, chains, stream, lowest, WORK_AT_ONCE
        ):
            trajectory = first_nan(chains.offered, self.batch.size)
            raise self._failure(chains.proposed[trajectory], trajectory)


class NonMarkovSampler(BackwardSampler):
    """For a state with no noise of its own (Algorithm 12).

    Each trajectory's future differs, and every parent must be carried through it, so a draw costs
    O(N) for each later row that it weighs.
    """

    def __init__(self, forward: ForwardPass, trajectories: int, truncation: int) -> None:
        """`forward` keeps its whole history."""
        super().__init__(forward, trajectories)
        self._ancestors = AncestorSampler(
            forward.problem, forward.parameters, forward.cloud.size, truncation
        )

    def run(self, forward_stream: Stream, stream: Stream, progress: Progress) -> None:
        forward, batch, path = self.forward, self.batch, self.forward.reference
        for reached in forward.run(forward_stream):
            progress.filtered(reached / forward.steps)
        for trajectory in range(batch.size):
            forward.draw_path(
                stream, path, partial(progress.smoothed, trajectory / batch.size), self._ancestors
            )
            batch.paths[..., trajectory] = path[: batch.paths.shape[1], : forward.steps].T
            batch.origins[:, trajectory] = self._ancestors.ancestry.origins
        batch.cursor[EXHAUSTIVE] = batch.size * (forward.steps - 1)

    def output(self) -> Arrays:
        return super().output() | {"rows_weighed": self._ancestors.ancestry.tally}
