"""What a method is: an options schema, what it needs of a model, and three functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.result import JobWarning, Task
from backsim_core.jobs.series import Series
from backsim_core.language.expressions import Expr, leaf
from backsim_core.language.model import Draw, Model
from backsim_core.numerics.arrays import Floats, workspace


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed here, not true or false")
    return value


NOT_A_FLAG = BeforeValidator(_not_a_flag)
Count = Annotated[int, Field(ge=1, le=10**9), NOT_A_FLAG]
Real = Annotated[float, Field(allow_inf_nan=False), NOT_A_FLAG]


class Options(BaseModel):
    """An option that defaults to None is filled in by the method's `resolve`."""

    model_config = ConfigDict(extra="forbid", frozen=True)
    name: str
    reason: str | None = Field(
        default=None,
        max_length=1000,
        description="Why the service chose this method. It has no effect.",
    )


OptionsT = TypeVar("OptionsT", bound=Options)


@dataclass(frozen=True)
class Problem(Generic[OptionsT]):
    task: Task
    model: Model
    series: Series
    fixed: Mapping[str, float]
    start: Mapping[str, float]
    seed: int
    options: OptionsT

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.model.parameters if name not in self.fixed)

    def parameter_block(self) -> Floats:
        """A line for each parameter, as kernels read them. The free ones are NaN."""
        block = workspace(len(self.model.parameters) + 1, 1)
        block[:-1, 0] = [self.fixed.get(name, np.nan) for name in self.model.parameters]
        return block

    def known_at(self, step: int, parameters: Floats) -> dict[Expr, Any]:
        """The parameters and data that the model sees at one step."""
        model = self.model
        known = dict(zip(model.columns_read, self.series.table[:, step], strict=True))
        return known | dict(zip(model.parameter_leaves, parameters[:, 0], strict=False))


def by_leaf(values: Mapping[str, Any]) -> dict[Expr, Any]:
    return {leaf("parameter", name): value for name, value in values.items()}


class Unit(NamedTuple):
    serial: int
    items: range
    """The chains, replicates or trajectories that this unit makes."""


def split(items: int, units: int) -> list[Unit]:
    """Near-equal units, none of them empty."""
    units = max(1, min(units, items))
    return [Unit(k, range(items * k // units, items * (k + 1) // units)) for k in range(units)]


class Cost(NamedTuple):
    memory_bytes: float
    """At the peak of the largest unit, or of combining them."""
    work: float
    """In particle-steps."""
    remedy: str
    """The options that would lower these."""


@dataclass
class Findings:
    fields: dict[str, Any]
    """This method's part of the `JobResult`."""
    arrays: Arrays = field(default_factory=dict)
    warnings: list[JobWarning] = field(default_factory=list)
    ends: Floats | None = None
    """The carried slots at the last row, by slot and stored path, for a forecast to start from."""


class Revision(NamedTuple):
    """The job is not done, and goes on with other options."""

    options: Options
    states: list[Arrays] | None = None
    """Where each unit goes on from, keeping its output; or None to start afresh."""
    resumed: float = 0.0
    """The share of each unit that its state has behind it."""


@dataclass(frozen=True)
class Method(Generic[OptionsT]):
    options: type[OptionsT]
    tasks: Sequence[Task]
    cost: Callable[[Problem[OptionsT]], Cost]
    plan: Callable[[Problem[OptionsT]], list[Unit]]
    advance: Callable[[Problem[OptionsT], Unit, Arrays | None, Budget], Slice]
    combine: Callable[[Problem[OptionsT], list[Arrays]], Findings | Revision]
    resolve: Callable[[Problem[OptionsT]], OptionsT] = lambda problem: problem.options
    """Fills in the options that depend on the job. It must leave its own result unchanged."""
    obstacle: Callable[[Model], str | None] = lambda model: None
    """Why this method cannot run on a model, if it cannot."""
    unsuited: Callable[[Problem[Any]], str | None] = lambda problem: None
    """The same, where that depends on which parameters are free. It must not read the options."""
    weighs: Callable[[Model], Sequence[Draw]] = lambda model: model.observation.draws
    """The statements whose densities it needs."""

    reform: Callable[[Problem[OptionsT]], Model] = lambda problem: problem.model
    """The same model in the form that this method works on."""
    pilot: Callable[[Problem[OptionsT]], "Method[OptionsT] | None"] = lambda problem: None
    """A method to run first, where a short run must settle some option; see `pilots`."""
    extend: Callable[[Problem[OptionsT], list[Arrays], int], Revision] | None = None
    """Go on from a finished job's outputs, for this many more draws."""

    @property
    def is_pilot(self) -> bool:
        return not self.tasks

    @property
    def name(self) -> str:
        return str(self.options.model_fields["name"].default)
