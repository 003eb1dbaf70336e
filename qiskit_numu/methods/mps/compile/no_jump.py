"""A short cut through weak noise.

A *guard* stands before a run of gates and channels. It looks at the random numbers that the
channels are about to draw. If none gives an error, it applies the product of the gates and skips
the run. So a trajectory is the same with guards and without, but for rounding.
"""

import functools
from collections.abc import Sequence

import numpy as np

from qiskit_numu.frontend.bindings import Product, apply
from qiskit_numu.frontend.operations import Bindable
from qiskit_numu.machinery.interpreter.representations import Action, Draw, Map, Representation
from qiskit_numu.unravelings.unravel import DRAW_PAULI, Choice

# In a run that is worth a guard. With parameters, each nests the function of the product deeper.
_FEWEST_STEPS, _MOST_STEPS = 4, 100
_IDENTITIES: dict[int, Bindable] = {1: np.eye(2, dtype=complex), 2: np.eye(4, dtype=complex)}
_LEAST_CHANCE = 0.8  # that a channel does nothing


def _quiet_chance(choice: Choice) -> float:
    """The probability of a first outcome that does nothing and needs no look at the state."""
    if choice.probabilities is None:
        return 0.0
    first = choice.outcomes[0]
    rest = first if choice.code == DRAW_PAULI else first - first[0, 0] * np.eye(len(first))
    return 0.0 if rest.any() else float(choice.probabilities[0])


class Guards:
    """Finds the guards of a program."""

    def __init__(self, representation: Representation) -> None:
        self._once = representation.once
        self._known: dict[tuple, tuple] = {}  # each holds its actions, so that ids stay theirs

    def can_skip(self, action: Action) -> bool:
        """Whether an action can be part of a guarded run."""
        if type(action) is Draw:
            return self._chance(action) >= _LEAST_CHANCE
        return type(action) is Map

    def of(self, run: Sequence, qubits: tuple[int, ...]) -> tuple[Bindable, np.ndarray] | None:
        """The product of a run's gates, and each channel's chance of no error, if a guard pays."""
        if not _FEWEST_STEPS <= len(run) <= _MOST_STEPS or len(qubits) > 2:
            return None
        places = [tuple(map(qubits.index, action.qubits)) for action in run]
        key = (len(qubits), *places, *(id(action[1]) for action in run))
        if key not in self._known:
            product, chances, whole = _IDENTITIES[len(qubits)], [], (0, 1)[: len(qubits)]
            for action, place in zip(run, places, strict=True):
                if type(action) is Map:
                    product = apply(Product((place, whole), 2), action.matrix, product)
                else:
                    chances.append(self._chance(action))
            self._known[key] = (product, np.array(chances)) if chances else None, run
        return self._known[key][0]  # type: ignore[no-any-return]

    def _chance(self, draw: Draw) -> float:
        return float(
            self._once(draw.choice, "quiet", functools.partial(_quiet_chance, draw.choice))
        )
