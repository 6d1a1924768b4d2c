"""A pilot is a job's first round: one short, seeded run that settles options left open."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from backsim_core.jobs.method import Cost, Method, Options, Problem, Revision, Unit, split
from backsim_core.jobs.protocol import Arrays, Budget, Slice

PILOT_STREAM = 2**32 - 1
"""The first part of a pilot's stream paths, which no unit's can be."""


def pilot_method(
    options: type[Options],
    choose: Callable[[Problem[Any], Budget], dict[str, Any]],
    parse: Callable[[dict[str, Any]], Options] | None = None,
) -> Method[Any]:
    """`choose` gives the whole method, as a job would. It must not depend on the clock."""

    def advance(problem: Problem[Any], unit: Unit, state: Arrays | None, budget: Budget) -> Slice:
        chosen = json.dumps(choose(problem, budget)).encode()
        return Slice(None, {"chosen": np.frombuffer(chosen, np.uint8)}, 1.0)

    def combine(problem: Problem[Any], outputs: list[Arrays]) -> Revision:
        return Revision(
            (parse or options.model_validate)(json.loads(outputs[0]["chosen"].tobytes()))
        )

    return Method(options, (), lambda _: Cost(0, 0, ""), lambda _: split(1, 1), advance, combine)
