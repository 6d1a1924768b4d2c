"""A rough summary of a running job, cheap enough to show at every poll."""

import math
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, Field


class InterimParameter(BaseModel):
    mean: float
    sd: float
    chain_means: list[float] = Field(description="Far apart, they show chains that do not agree.")


class Interim(BaseModel):
    """From the draws after warm-up that have been stored so far."""

    draws: int = Field(description="Over all chains.")
    parameters: dict[str, InterimParameter]


def pooled(interims: Sequence[dict[str, Any]]) -> Interim | None:
    """Each unit gives `draws`, and a mean and variance for each of its `parameters`."""
    draws = sum(interim["draws"] for interim in interims)
    if not draws:
        return None
    parameters = {}
    for name in interims[0]["parameters"]:
        parts = [(interim["draws"] / draws, *interim["parameters"][name]) for interim in interims]
        mean = sum(share * own for share, own, _ in parts)
        variance = sum(
            share * (within + (own - mean) * (own - mean)) for share, own, within in parts
        )
        if math.isfinite(variance):
            means = [own for _, own, _ in parts]
            parameters[name] = InterimParameter(
                mean=mean, sd=math.sqrt(variance), chain_means=means
            )
    return Interim(draws=draws, parameters=parameters)
