"""The size of an experiment, and where its plot goes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
from matplotlib.figure import Figure

_Size = TypeVar("_Size")
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_STYLE = {
    "axes.prop_cycle": matplotlib.cycler(color=["#d55e00", "#0072b2", "#009e73", "#cc79a7"]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}
EXACT = {"color": "black", "linestyle": "--", "linewidth": 1}


@dataclass
class Study:
    is_quick: bool
    picture: Path | None

    def size(self, full: _Size, quick: _Size) -> _Size:
        return quick if self.is_quick else full

    @contextmanager
    def plot(self, columns: int = 1, **sharing: Any) -> Iterator[Any]:
        """Yield the axes, then save them with one legend of the first one's labelled lines."""
        with matplotlib.rc_context(_STYLE):
            figure = Figure(figsize=(8, 3.1), layout="constrained")
            yield figure.subplots(1, columns, **sharing)
            lines, labels = figure.axes[0].get_legend_handles_labels()
            figure.legend(lines, labels, loc="outside upper center", ncols=len(labels))
            if self.picture:
                self.picture.parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(self.picture, dpi=100, metadata={"Software": None})
