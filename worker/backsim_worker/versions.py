"""The versions that decide which release may read a record, and which may run a job."""

from backsim_core.engine import DRAWS_VERSION
from backsim_worker.store.connection import FORMAT_VERSION

ENGINE_VERSION = 1000 * FORMAT_VERSION + DRAWS_VERSION
"""Processes with the same number read each other's checkpoints and draw the same numbers."""
