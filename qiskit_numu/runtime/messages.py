"""Warnings that point at the user's script."""

import sys
import traceback
import warnings
from contextvars import ContextVar

# A job's own thread has no script among its callers, so its warnings wait in a list for `result`.
held = ContextVar[list[str] | None]("held", default=None)


def warn(message: str) -> None:
    """Warn at the first caller outside this package, however deep the cause lies."""
    if (waiting := held.get()) is not None:
        return waiting.append(message)
    frames = traceback.walk_stack(sys._getframe())
    inside = [str(each.f_globals.get("__name__")).startswith("qiskit_numu.") for each, _ in frames]
    warnings.warn(message, stacklevel=[*inside, False].index(False) + 1)
