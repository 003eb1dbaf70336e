"""Warnings that point at the user's script."""

import sys
import traceback
import warnings


def warn(message: str) -> None:
    """Warn at the first caller outside this package, however deep the cause lies."""
    modules = (frame.f_globals["__name__"] for frame, _ in traceback.walk_stack(sys._getframe()))
    inside = [module.startswith("qiskit_numu.") for module in modules]
    warnings.warn(message, stacklevel=[*inside, False].index(False) + 1)
