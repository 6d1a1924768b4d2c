"""What can go wrong, typed alike for a server and for this process."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from backsim_core import errors as core


class BacksimError(Exception):
    """The base of Backsim's errors. `code` is stable; `message` names the cause."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message

    def __reduce__(self) -> tuple[Any, ...]:
        # Lets an error cross from a user's process pool: Exception would pass the message alone.
        return type(self), (self.code, self.message), self.__dict__


class InvalidJobError(BacksimError):
    """The job was refused before it ran."""


class ModelError(InvalidJobError):
    """The job was refused for a fault at `line` and `column` of its model, counted from 1."""

    def __init__(self, code: str, message: str, line: int = 1, column: int = 1) -> None:
        super().__init__(code, message)
        self.line = line
        self.column = column


class JobFailedError(BacksimError):
    """The job was accepted but could not be finished."""


class JobCancelledError(BacksimError):
    """The job was cancelled, so it has no result."""


class AuthenticationError(BacksimError):
    """The server wants an API key, or does not accept the one it was given."""


class NotFoundError(BacksimError):
    """The server has no such job for this key: the id is wrong, or it expired or was deleted."""


class ServerError(BacksimError):
    """The server stayed out of reach, failed, or did not answer as a Backsim server does."""


class DataWarning(UserWarning):
    """A data file was read, but check that it was read as you meant."""


def optional(module: str, extra: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module}: pip install 'backsim[{extra}]'") from error


@contextmanager
def refusals_made_public() -> Iterator[None]:
    """Raise the core's refusals as the errors that a server's refusals become."""
    try:
        yield
    except core.ModelError as error:
        raise ModelError(error.code, error.message, error.line, error.column) from None
    except core.JobError as error:
        raise InvalidJobError(error.code, error.message) from None
