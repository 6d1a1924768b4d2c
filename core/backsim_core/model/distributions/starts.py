"""Starts that only mark a slot. `model.starts` works out what they stand for."""

from typing import NoReturn

from backsim_core.model.distributions.entry import Distribution


def _unavailable(*_: object) -> NoReturn:
    raise NotImplementedError("a marker has no draws and no density")


DIFFUSE, STATIONARY = (
    Distribution(name, (), _unavailable, _unavailable, _unavailable)
    for name in ("Diffuse", "Stationary")
)
STARTS = {start.name: start for start in (DIFFUSE, STATIONARY)}
