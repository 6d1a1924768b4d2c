"""Backward simulation where a state has no noise of its own (Lindsten and Schön, Algorithm 12).

Each trajectory's future differs, and every parent must be carried through it, so a draw costs
O(N) for each later row that it weighs.
"""

from functools import partial

from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.parents import Parents
from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics.streams import Stream
from backsim_core.smoothers.history import Progress
from backsim_core.smoothers.walk import EXHAUSTIVE, Walker


class ReplayWalker(Walker):
    def __init__(self, forward: ForwardPass, trajectories: int, truncation: int) -> None:
        """`forward` keeps its whole history."""
        super().__init__(forward, trajectories)
        self._parents = Parents(forward.problem, forward.parameters, forward.cloud.size, truncation)

    def run(self, forward_stream: Stream, stream: Stream, progress: Progress) -> None:
        forward, walk, path = self.forward, self.walk, self.forward.reference
        for reached in forward.run(forward_stream):
            progress.filtered(reached / forward.steps)
        for trajectory in range(walk.size):
            forward.draw_path(
                stream, path, partial(progress.smoothed, trajectory / walk.size), self._parents
            )
            walk.paths[..., trajectory] = path[: walk.paths.shape[1], : forward.steps].T
            walk.origins[:, trajectory] = self._parents.chooser.origins
        walk.cursor[EXHAUSTIVE] = walk.size * (forward.steps - 1)

    def output(self) -> Arrays:
        return super().output() | {"rows_weighed": self._parents.chooser.tally}
