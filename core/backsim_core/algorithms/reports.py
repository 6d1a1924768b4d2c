"""What an algorithm passed over as it ran, kept so that the result can warn of it."""

from dataclasses import dataclass

import numpy as np

from backsim_core.algorithms.failures import NotStationaryError, UndefinedError
from backsim_core.errors import JobError
from backsim_core.protocol.checkpoints import Arrays


@dataclass
class Reports:
    """Each is the first case met, in words, or empty."""

    undefined: str = ""
    """A path or a parameter value at which the model is undefined, and the remedy."""
    unresolved: str = ""
    """A statement whose distribution became too narrow to tell from rounding."""

    def note_undefined(self, error: JobError) -> None:
        if isinstance(error, NotStationaryError):
            return  # Stationary() says that such values have no probability, so it is no fault.
        remedy = "Rewrite that statement so that its arguments are always in range."
        if isinstance(error, UndefinedError) and not error.depends_on_path:
            remedy = "Narrow the parameters' priors to say so."
        self.undefined = self.undefined or f"{error.message} {remedy}"

    def __or__(self, other: "Reports") -> "Reports":
        return Reports(self.undefined or other.undefined, self.unresolved or other.unresolved)

    def checkpoint(self) -> Arrays:
        return {name: np.frombuffer(text.encode(), np.uint8) for name, text in vars(self).items()}

    @classmethod
    def restored(cls, state: Arrays) -> "Reports":
        return cls(state["undefined"].tobytes().decode(), state["unresolved"].tobytes().decode())
