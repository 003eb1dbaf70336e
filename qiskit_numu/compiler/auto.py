"""Choosing the unraveling that is expected to finish first."""

from qiskit_numu.compiler.outline import Outline


def candidates(outline: Outline) -> tuple[str, ...]:
    """The unravelings worth considering, the likeliest first."""
    return ("naive",)
