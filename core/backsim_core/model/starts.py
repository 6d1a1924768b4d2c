"""What `Diffuse()` and `Stationary()` stand for."""

from backsim_core.model.distributions.starts import STARTS
from backsim_core.model.model import Model
from backsim_core.model.syntax import error_at


def with_starts(model: Model) -> Model:
    for draw in model.initial.draws:
        if draw.distribution.name in STARTS:
            raise error_at(draw.site, f"No method can start from {draw.distribution.name}().")
    return model
