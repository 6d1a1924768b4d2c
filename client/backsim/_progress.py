"""The progress bar."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

ShowProgress = Callable[[str, float], None]
"""Takes a job's status, or `PILOT`, and the share of it that is done."""

PILOT = "choosing a method"

_WAITING = "{desc} [{elapsed}]"
_ADVANCING = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
_COMPILING = "starting (the first job after installing takes longer, to compile)"


def is_watched() -> bool:
    """Whether a person sees stderr as it is written. In a log, a bar is only noise."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(shown: bool) -> Iterator[ShowProgress]:
    if not shown:
        yield lambda status, fraction: None
        return

    from tqdm import tqdm

    with tqdm(
        desc=_COMPILING,
        total=1.0,
        bar_format=_WAITING,
        leave=False,
        miniters=0,
        ncols=_width(),
        nrows=20,
    ) as bar:

        def show(status: str, fraction: float) -> None:
            bar.desc = _COMPILING if status == "running" and fraction == 0 else status
            bar.bar_format = _ADVANCING if fraction > 0 and status != PILOT else _WAITING
            bar.update(fraction - bar.n)

        yield show


def _width() -> int:
    """Some terminals report no size, and left to itself tqdm would then draw nothing."""
    try:
        columns = os.get_terminal_size(sys.stderr.fileno()).columns
    except (OSError, ValueError):
        columns = 0
    # Room for an echoed ^C, which would otherwise wrap and leave the bar on the screen.
    return (columns or 80) - 3
