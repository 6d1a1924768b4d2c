"""The mathematics of Backsim. Internal: programs use the `backsim` package."""

__version__ = "0.1.0"
