"""The result of a job."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Task = Literal["simulate", "filter", "smooth", "sample", "fit"]
TimeLabel = int | float | str


class _Finite(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")


class SeriesSummary(_Finite):
    """One value a row for each statistic."""

    mean: list[float]
    sd: list[float]
    quantiles: dict[str, list[float]] = Field(description="At 0.025, 0.5 and 0.975.")
    mcse: list[float] | None = Field(None, description="Monte Carlo standard error of the mean.")


class PosteriorSummary(_Finite):
    """A diagnostic is left out where the draws cannot give it, and a warning says so."""

    mean: float
    sd: float
    quantiles: dict[str, float] = Field(description="At 0.025, 0.5 and 0.975.")
    mcse: float | None = Field(None, description="Monte Carlo standard error of the mean.")
    ess_bulk: float | None = None
    ess_tail: float | None = None
    r_hat: float | None = Field(None, description="Rank-normalised, over split chains.")


class Estimate(_Finite):
    """Where there is no standard error, a warning says why."""

    estimate: float
    se: float | None = Field(None, description="From the observed information.")
    mcse: float | None = Field(None, description="Monte Carlo standard error of the estimate.")


class JobWarning(_Finite):
    code: str
    message: str


class TimingSummary(_Finite):
    compile_seconds: float
    compute_seconds: float = Field(description="Summed over workers.")


class JobResult(_Finite):
    """Fields that do not apply to the task are left out."""

    task: Task
    seed: int
    version: str
    method: dict[str, Any] = Field(description="The name and every option as they ran.")
    time: list[TimeLabel]
    log_likelihood: float | None = None
    log_likelihood_se: float | None = None
    states: dict[str, SeriesSummary] | None = None
    observations: dict[str, SeriesSummary] | None = Field(None, description="From `simulate`.")
    parameters: dict[str, PosteriorSummary] | dict[str, Estimate] | None = None
    diagnostics: dict[str, Any]
    warnings: list[JobWarning]
    timing: TimingSummary
