"""Estimates the error of twirling each error of a circuit by itself.

The errors between two dressings, and those of the dressings, meet the same random Paulis. So a
product of what a twirl takes from two of them can survive the average, and that product is left
out. Two shifts of one qubit have none, and a dressing's shift has none with the errors before it.
"""

from collections.abc import Iterable

from qiskit_numu.runtime.twirls import Qubits, Transfer


class Doubts:
    """Adds up the sizes of those products along each qubit."""

    def __init__(self, width: int) -> None:
        self._totals = [0.0] * width
        self._sums = [(0.0, 0.0)] * width  # of the shifts and turns under the present Paulis
        self._cones = [frozenset([qubit]) for qubit in range(width)]

    def add(self, error: Transfer, qubits: Qubits) -> None:
        """Count an error that was twirled."""
        for qubit in qubits:
            shift, turn = self._sums[qubit]
            self._totals[qubit] += error.turn * (shift + turn) + error.shift * turn
            self._sums[qubit] = shift + error.shift, turn + error.turn

    def dress(self, errors: list[Transfer], qubit: int, is_one_sided: bool) -> None:
        """Count a dressing. With random Paulis on one side only, a turn itself can survive."""
        shift = turn = 0.0
        for error in errors:
            shift, turn = shift + error.shift, turn + error.turn
        self._totals[qubit] += turn * (sum(self._sums[qubit]) + shift + turn / 2 + is_one_sided)
        self._sums[qubit] = shift, turn

    def join(self, qubits: Qubits) -> None:
        """Count a gate, which brings its qubits into each other's light cones."""
        cone = frozenset[int]().union(*(self._cones[qubit] for qubit in qubits))
        for qubit in qubits:
            self._cones[qubit] = cone

    def of(self, qubits: Iterable[int]) -> float:
        """Return the estimate for a Pauli string on some qubits."""
        cone = frozenset[int]().union(*(self._cones[qubit] for qubit in qubits))
        return min(2.0, sum(self._totals[qubit] for qubit in sorted(cone)))
