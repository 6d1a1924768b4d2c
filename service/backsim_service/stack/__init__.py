"""Run Redis, the workers and the API on this machine, and restart any that dies."""

from backsim_service.stack.supervisor import serve, temporary_stack
from backsim_worker.settings import StartupError

__all__ = ["StartupError", "serve", "temporary_stack"]
