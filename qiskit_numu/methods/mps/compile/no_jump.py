"""The no-jump shortcut through weak noise.

A NO_JUMP step stands before a run of gates and channels on one or two qubits. It looks at the
random numbers that the channels are about to draw. If none gives an error, it applies the product
of the gates and skips the run. So the shortcut changes no trajectory, but for rounding.

It needs channels whose first outcome is a multiple of the identity, with a fixed probability. So it
never applies to pure amplitude damping, or to an adaptive unraveling.
"""

import functools
from collections.abc import Sequence

import numpy as np

from qiskit_numu.frontend.bindings import Product, apply
from qiskit_numu.frontend.operations import Bindable
from qiskit_numu.machinery.interpreter.representations import Action, Draw, Map, Representation
from qiskit_numu.unravelings.unravel import DRAW_PAULI, Choice

# The length of a run with a shortcut. Each parametric gate nests the product's function deeper.
_FEWEST_STEPS, _MOST_STEPS = 4, 100
_IDENTITIES: dict[int, Bindable] = {1: np.eye(2, dtype=complex), 2: np.eye(4, dtype=complex)}
_LEAST_CHANCE = 0.8  # of no jump, for a channel to be part of such a run


def _no_jump_chance(choice: Choice) -> float:
    """The probability of the first outcome, if that is the identity and is fixed; otherwise 0."""
    if choice.probabilities is None:
        return 0.0
    first = choice.outcomes[0]
    rest = first if choice.code == DRAW_PAULI else first - first[0, 0] * np.eye(len(first))
    return 0.0 if rest.any() else float(choice.probabilities[0])


class NoJumpShortcuts:
    """Finds the runs of actions that are worth a shortcut, and multiplies their gates."""

    def __init__(self, representation: Representation) -> None:
        self._once = representation.once
        self._known: dict[tuple, tuple] = {}  # keyed by ids, so each entry keeps its run alive

    def can_skip(self, action: Action) -> bool:
        """Whether an action can be part of a run that a shortcut skips."""
        if type(action) is Draw:
            return self._chance(action) >= _LEAST_CHANCE
        return type(action) is Map

    def of(self, run: Sequence, qubits: tuple[int, ...]) -> tuple[Bindable, np.ndarray] | None:
        """The product of a run's gates and each channel's chance of no jump, or None if no gain."""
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
        find = functools.partial(_no_jump_chance, draw.choice)
        return float(self._once(draw.choice, "no jump", find))
