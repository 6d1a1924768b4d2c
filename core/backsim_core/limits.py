"""Bounds on what one job may ask for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """Past one of these, a job is refused with the code `limit_exceeded` and the limit's name."""

    max_model_characters: int = 100_000
    max_nesting: int = 100
    max_expanded_size: int = 50_000
    """Scalar operations, once matrices, lags and substeps are written out."""
    max_rows: int = 2_000_000
    max_memory_bytes: int = 4 * 2**30
    """Estimated for the largest unit of work, and for combining the units."""
    max_work: float = 1e14
    """Estimated particle-steps in the whole job."""
