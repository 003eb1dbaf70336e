"""Removes rotations that cancel, such as those that a transpiler leaves in a Clifford circuit.

The axis of each rotation is taken back to the start, through the Clifford gates before it. Two
rotations about the same axis merge if those between them commute with it (Zhang and Chen,
arXiv:1903.12456), and so do those that come to act on one qubit. A rotation is *open* until it is
merged. One that stays open is dropped if it can be moved to the start and does nothing to |0…0⟩, or
to the end and changes no result. Moving a rotation past a channel that does not commute with it is
an approximation, which adds to the distance (see `approximation`).
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg.qubits import PAULIS, transfer_matrix
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.methods.stabilizer import gates
from qiskit_numu.methods.stabilizer.channels import distance_bound
from qiskit_numu.methods.stabilizer.gates import Clifford, Rotation
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.methods.stabilizer.reading import PlacedRotation, Refused, describe, sites_of
from qiskit_numu.methods.stabilizer.steps import PlacedAction, Snapshot
from qiskit_numu.noise.forms import Channel
from qiskit_numu.noise.operators import kraus_operators

# A circuit is refused once more than `_FEW` rotations are open, if they also outnumber either
# `_FEW` plus its qubits, or a quarter of its operations so far.
_FEW = 32
_NARROW = 14  # qubits; `automatic` does not look for cancellations in a circuit this narrow
# A string's letter on a qubit, by whether it commutes with X and with Z there.
_LETTERS = {(True, True): 0, (True, False): 1, (False, False): 2, (False, True): 3}
_PAULI_OF = dict.fromkeys("X+-", 1) | dict.fromkeys("Yrl", 2) | dict.fromkeys("Z01", 3)
_CLASSICAL = (ops.Readout, ops.Compute)


class _OpenRotation(NamedTuple):
    """A rotation not yet merged: its index in the result, and how many obstacles precede it."""

    place: int
    placed: PlacedRotation
    axis: Any
    passed: int


class _Obstacle(NamedTuple):
    """What may keep a rotation from moving.

    Without a channel, a rotation passes only if its axis commutes with all the strings. With one,
    the strings are X and Z on each of the channel's qubits.
    """

    strings: list[Any]
    channel: Channel | None = None


def without_rotations(operations: Iterator[Any], experiment: Experiment) -> list[Any]:
    """The operations, with no `PlacedRotation` left among them."""
    found: list[Any] = []
    source = experiment.source
    for operation in operations:
        found.append(operation)
        if type(operation) is PlacedRotation:
            is_narrow = len(experiment.circuit.active) <= _NARROW and not source.saves_tableau
            if is_narrow and source.settings.method == AUTOMATIC:
                raise _refusal(operation, experiment)
            return _Canceller(experiment).run(itertools.chain(found, operations))
    return found


class _Canceller:
    """One pass over a circuit. Every Pauli string is held as taken back to the circuit's start."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._string = experiment, stim.PauliString
        self._sites = sites_of(experiment)
        self._inverse = stim.Tableau(len(self._sites))  # of the Clifford gates so far
        self._result: list[Any] = []
        self._open: list[_OpenRotation] = []
        self._axes = Counter[str]()  # counts the open axes, so most rotations need no search
        self._obstacles: list[_Obstacle] = []
        # No rotation may move to the start past control flow or a save, or if a tableau is saved.
        self._reaches_start = not experiment.source.saves_tableau

    def run(self, operations: Iterable[Any]) -> list[Any]:
        for operation in operations:
            kind = type(operation)
            if kind is PlacedRotation:
                self._merge(operation)
                continue
            if kind is PlacedAction:
                self._apply(operation)
            elif kind is ops.Noise:
                paulis = self._x_and_z(operation.qubits)
                self._obstacles.append(_Obstacle(paulis, operation.channel))
            elif kind is ops.Measure or kind is ops.Reset:
                disturbed = self._x_and_z([operation.qubit])[kind is ops.Measure :]
                self._obstacles.append(_Obstacle(disturbed))
            elif kind is Snapshot:
                self._obstacles.append(_Obstacle(self._observed()))
            elif kind not in _CLASSICAL:
                self._close(to_end=False)
                self._reaches_start = False
            self._result.append(operation)
        self._close(to_end=True)
        return self._result

    def _apply(self, act: PlacedAction) -> None:
        assert isinstance(act.action, Clifford)
        sites = [self._sites[qubit] for qubit in act.qubits]
        self._inverse.prepend(_inverse_of(act.action.template, len(sites)), sites)

    def _x_and_z(self, qubits: Iterable[int]) -> list[Any]:
        """X and Z on each qubit in turn."""
        outputs = self._inverse.x_output, self._inverse.z_output
        return [output(self._sites[qubit]) for qubit in qubits for output in outputs]

    def _at_start(self, qubits: Iterable[int], letters: Iterable[int]) -> Any:
        string = self._string(len(self._sites))
        for qubit, letter in zip(qubits, letters, strict=True):
            string[self._sites[qubit]] = letter
        return self._inverse(string)

    def _observed(self) -> list[Any]:
        """ObservableStrings whose products make up the observables."""
        strings = []
        for term in itertools.chain(*self._experiment.observables):
            pairs = list(zip(term.qubits, map(_PAULI_OF.get, term.letters), strict=True))
            groups = [pairs] if set(term.letters) <= set("XYZ") else [[pair] for pair in pairs]
            strings += [self._at_start(*zip(*group, strict=True)) for group in groups if group]
        return strings

    def _merge(self, placed: PlacedRotation) -> None:
        """Add a rotation, merged with an open one about the same axis if that can be moved here."""
        letters, angle = placed.rotation
        axis = self._at_start(placed.qubits, letters)
        for earlier in reversed(self._open) if self._axes[_name(axis)] else ():
            if not axis.commutes(earlier.axis):
                break
            if sign := _sign(earlier.axis, axis):
                angle += sign * earlier.placed.rotation.angle * self._remove([earlier])
                break
        self._add(placed, gates.rotation(letters, angle))
        if len(letters) == 1:
            self._regroup(placed)
        most = min(_FEW + len(self._sites), len(self._result) / 4)
        if len(self._open) > max(most, _FEW):
            raise _refusal(self._open[-1].placed, self._experiment)

    def _regroup(self, placed: PlacedRotation) -> None:
        """Multiply the open rotations that here act on this qubit alone, if that leaves fewer."""
        x, z = self._x_and_z(placed.qubits)
        axes, matrix = {1: x, 2: 1j * x * z, 3: z}, np.eye(2)
        if sum(self._axes[_name(axis)] for axis in axes.values()) < 3:
            return
        group: list[_OpenRotation] = []
        others: list[Any] = []
        for each in reversed(self._open):
            letter = _LETTERS[each.axis.commutes(x), each.axis.commutes(z)]
            sign = letter and _sign(each.axis, axes[letter])
            if sign and all(map(each.axis.commutes, others)):
                matrix = matrix @ _matrix((letter,), sign * each.placed.rotation.angle)
                group.append(each)
            else:
                others.append(each.axis)
        parts = gates.with_fewest_rotations(matrix) if len(group) > 2 else None
        is_shorter = parts and sum(type(part) is Rotation for part in parts) < len(group)
        if parts and is_shorter and self._remove(group):
            for part in parts:
                self._add(placed, part)

    def _add(self, placed: PlacedRotation, action: Clifford | Rotation) -> None:
        """Append a gate or an open rotation, on the qubits of `placed`."""
        if isinstance(action, Rotation):
            placed = placed._replace(rotation=action)
            axis = self._at_start(placed.qubits, action.letters)
            self._open.append(_OpenRotation(len(self._result), placed, axis, len(self._obstacles)))
            self._axes[_name(axis)] += 1
            self._result.append(placed)
        else:
            self._result.append(act := PlacedAction(placed.qubits, action, action.distance))
            self._apply(act)

    def _remove(self, group: list[_OpenRotation], backwards: bool = False) -> bool:
        """Take open rotations from their places, if all can be moved to here, or to the start."""
        distances = []
        for _, placed, axis, passed in group:
            distances.append(0.0)
            for obstacle in self._obstacles[:passed] if backwards else self._obstacles[passed:]:
                distances[-1] += _cost_of_passing(obstacle, axis, placed.rotation.angle)
                if distances[-1] >= 1:
                    return False
        for each, distance in zip(group, distances, strict=True):
            identity = gates.identity(distance)
            self._result[each.place] = PlacedAction(each.placed.qubits, identity, distance)
            self._open.remove(each)
            self._axes[_name(each.axis)] -= 1
        return True

    def _close(self, to_end: bool) -> None:
        """Remove the open rotations by way of the start or the end, or refuse the circuit."""
        staying: list[Any] = []
        for each in self._open.copy() if self._reaches_start else ():
            is_free = not each.axis.pauli_indices("XY") and all(map(each.axis.commutes, staying))
            if not (is_free and self._remove([each], backwards=True)):
                staying.append(each.axis)
        while self._open:
            if not (to_end and self._remove(self._open[-1:])):
                raise _refusal(self._open[-1].placed, self._experiment)
        self._obstacles.clear()


def _refusal(placed: PlacedRotation, experiment: Experiment) -> Refused:
    return Refused(
        f"takes only Clifford gates, and {describe(placed.origin, experiment)} is not one. "
        "With few such gates, use method='near_clifford', and else method='trajectory'."
    )


def _name(string: Any) -> str:
    """A Pauli string's letters, without its sign."""
    return str(string)[1:]


def _sign(string: Any, other: Any) -> int:
    """1 or −1 if two strings are equal up to that sign, and else 0."""
    return (string == other) - (string == -other)


def _matrix(letters: tuple[int, ...], angle: float) -> np.ndarray:
    axis = functools.reduce(np.kron, PAULIS[list(letters[::-1])])
    return math.cos(angle / 2) * np.eye(len(axis)) - 1j * math.sin(angle / 2) * axis


@functools.lru_cache(maxsize=1024)
def _inverse_of(template: str, width: int) -> Any:
    text = f"I {width - 1}\n{template.format(*range(width))}"
    return stim.Circuit(text).to_tableau().inverse()


def _cost_of_passing(obstacle: _Obstacle, axis: Any, angle: float) -> float:
    """The distance that moving a rotation past an obstacle adds; infinite if it cannot pass."""
    strings, channel = obstacle
    anticommutes = [not axis.commutes(string) for string in strings]
    if not any(anticommutes):
        return 0.0
    if channel is None or channel.num_qubits > 2:
        return math.inf
    pairs = zip(anticommutes[::2], anticommutes[1::2], strict=True)
    letters = [_LETTERS[not with_x, not with_z] for with_x, with_z in pairs]
    rest = axis.copy()
    for string in itertools.compress(strings, (anticommutes[k ^ 1] for k in range(len(strings)))):
        rest *= string
    return _commutator(channel, tuple(letters + [3] * bool(rest.weight)), angle)


@functools.lru_cache(maxsize=4096)
def _commutator(channel: Channel, letters: tuple[int, ...], angle: float) -> float:
    """A bound on the distance between the two orders of a channel and a rotation.

    `letters` is the axis on the channel's qubits, and perhaps on one more that stands for all the
    others. The caller does not know the sign of the axis, so the worse of the two signs is taken.
    """
    transfer = transfer_matrix(_matrix(letters, angle))
    others = np.eye(4 ** (len(letters) - channel.num_qubits))
    noise = np.kron(others, transfer_matrix(kraus_operators(channel)))
    return max(distance_bound(noise @ each - each @ noise) for each in (transfer, transfer.T))
