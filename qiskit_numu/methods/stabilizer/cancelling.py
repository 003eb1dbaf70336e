"""Removes rotations that cancel, as those do that a transpiler leaves in a Clifford circuit.

The axis of each rotation is taken back to the start, through the Clifford gates before it. Two
rotations about the same axis merge if those between them commute with it (Zhang and Chen,
arXiv:1903.12456), and so do those that come to act on one qubit. One that is left over goes if it
can be moved to the start and does nothing to |0…0⟩, or to the end and changes no result. Moving
past a channel adds to the distance, unless the two commute.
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
from qiskit_numu.methods.stabilizer import cliffords, rotations
from qiskit_numu.methods.stabilizer.channels import distance_bound
from qiskit_numu.methods.stabilizer.cliffords import Clifford
from qiskit_numu.methods.stabilizer.reading import Refused, Turn, describe, sites_of
from qiskit_numu.methods.stabilizer.rotations import Rotation
from qiskit_numu.methods.stabilizer.steps import Act, Snapshot
from qiskit_numu.noise.forms import Channel
from qiskit_numu.noise.operators import kraus_operators

# A circuit is far from Clifford once its open rotations exceed so many and one for each qubit, or
# so many and a quarter of its operations.
_FEW = 32
_NARROW = 14  # qubits; `automatic` does not search so few for rotations that cancel
# A string's letter on a qubit, by whether it commutes with X and with Z there.
_LETTERS = {(True, True): 0, (True, False): 1, (False, False): 2, (False, True): 3}
_PAULI_OF = dict.fromkeys("X+-", 1) | dict.fromkeys("Yrl", 2) | dict.fromkeys("Z01", 3)
_CLASSICAL = (ops.Readout, ops.Compute)


class _Open(NamedTuple):
    """A rotation that waits for a partner at a place of the result.

    `passed` is the number of obstacles before it.
    """

    place: int
    turn: Turn
    axis: Any
    passed: int


class _Obstacle(NamedTuple):
    """A channel with X and Z on each of its qubits, or strings that an axis must commute with."""

    strings: list[Any]
    channel: Channel | None = None


def without_rotations(operations: Iterator[Any], experiment: Experiment) -> list[Any]:
    """The operations, with no `Turn` left among them."""
    found: list[Any] = []
    source = experiment.source
    for operation in operations:
        found.append(operation)
        if type(operation) is Turn:
            is_narrow = len(experiment.circuit.active) <= _NARROW and not source.saves_tableau
            if is_narrow and source.settings.method == AUTOMATIC:
                raise _refusal(operation, experiment)
            return _Canceller(experiment).run(itertools.chain(found, operations))
    return found


class _Canceller:
    """One pass over a circuit. All strings are held as they are at its start."""

    def __init__(self, experiment: Experiment) -> None:
        from qiskit_numu.methods.stabilizer.library import stim

        self._experiment, self._string = experiment, stim.PauliString
        self._sites = sites_of(experiment)
        self._inverse = stim.Tableau(len(self._sites))  # of the Clifford gates so far
        self._result: list[Any] = []
        self._open: list[_Open] = []
        self._axes = Counter[str]()  # of those, so that most rotations need no search
        self._obstacles: list[_Obstacle] = []
        # Control flow and saves block the way back, and so does any save of the tableau.
        self._sees_start = not experiment.source.saves_tableau

    def run(self, operations: Iterable[Any]) -> list[Any]:
        for operation in operations:
            kind = type(operation)
            if kind is Turn:
                self._turn(operation)
                continue
            if kind is Act:
                self._apply(operation)
            elif kind is ops.Noise:
                self._obstacles.append(_Obstacle(self._both(operation.qubits), operation.channel))
            elif kind is ops.Measure or kind is ops.Reset:
                self._obstacles.append(
                    _Obstacle(self._both([operation.qubit])[kind is ops.Measure :])
                )
            elif kind is Snapshot:
                self._obstacles.append(_Obstacle(self._observed()))
            elif kind not in _CLASSICAL:
                self._close(to_end=False)
                self._sees_start = False
            self._result.append(operation)
        self._close(to_end=True)
        return self._result

    def _apply(self, act: Act) -> None:
        assert isinstance(act.action, Clifford)
        sites = [self._sites[qubit] for qubit in act.qubits]
        self._inverse.prepend(_inverse_of(act.action.template, len(sites)), sites)

    def _both(self, qubits: Iterable[int]) -> list[Any]:
        """X and Z on each qubit in turn."""
        outputs = self._inverse.x_output, self._inverse.z_output
        return [output(self._sites[qubit]) for qubit in qubits for output in outputs]

    def _at_start(self, qubits: Iterable[int], letters: Iterable[int]) -> Any:
        string = self._string(len(self._sites))
        for qubit, letter in zip(qubits, letters, strict=True):
            string[self._sites[qubit]] = letter
        return self._inverse(string)

    def _observed(self) -> list[Any]:
        """Strings whose products make up the observables."""
        strings = []
        for term in itertools.chain(*self._experiment.observables):
            pairs = list(zip(term.qubits, map(_PAULI_OF.get, term.letters), strict=True))
            groups = [pairs] if set(term.letters) <= set("XYZ") else [[pair] for pair in pairs]
            strings += [self._at_start(*zip(*group, strict=True)) for group in groups if group]
        return strings

    def _turn(self, turn: Turn) -> None:
        """Bring an earlier rotation about the same axis forwards to this one, if it can come."""
        letters, angle = turn.rotation
        axis = self._at_start(turn.qubits, letters)
        for earlier in reversed(self._open) if self._axes[_name(axis)] else ():
            if not axis.commutes(earlier.axis):
                break
            if sign := _sign(earlier.axis, axis):
                angle += sign * earlier.turn.rotation.angle * self._remove([earlier])
                break
        self._add(turn, rotations.rotation(letters, angle))
        if len(letters) == 1:
            self._regroup(turn)
        most = min(_FEW + len(self._sites), len(self._result) / 4)
        if len(self._open) > max(most, _FEW):
            raise _refusal(self._open[-1].turn, self._experiment)

    def _regroup(self, turn: Turn) -> None:
        """Multiply the open rotations that now act on a turn's qubit alone, if fewer come of it."""
        x, z = self._both(turn.qubits)
        axes, matrix = {1: x, 2: 1j * x * z, 3: z}, np.eye(2)
        if sum(self._axes[_name(axis)] for axis in axes.values()) < 3:
            return
        group: list[_Open] = []
        others: list[Any] = []
        for each in reversed(self._open):
            letter = _LETTERS[each.axis.commutes(x), each.axis.commutes(z)]
            sign = letter and _sign(each.axis, axes[letter])
            if sign and all(map(each.axis.commutes, others)):
                matrix = matrix @ _matrix((letter,), sign * each.turn.rotation.angle)
                group.append(each)
            else:
                others.append(each.axis)
        parts = rotations.shortest(matrix) if len(group) > 2 else None
        is_shorter = parts and sum(type(part) is Rotation for part in parts) < len(group)
        if parts and is_shorter and self._remove(group):
            for part in parts:
                self._add(turn, part)

    def _add(self, turn: Turn, action: Clifford | Rotation) -> None:
        """Put something on a turn's qubits in its place."""
        if isinstance(action, Rotation):
            turn, axis = turn._replace(rotation=action), self._at_start(turn.qubits, action.letters)
            self._open.append(_Open(len(self._result), turn, axis, len(self._obstacles)))
            self._axes[_name(axis)] += 1
            self._result.append(turn)
        else:
            self._result.append(act := Act(turn.qubits, action, action.distance))
            self._apply(act)

    def _remove(self, group: list[_Open], backwards: bool = False) -> bool:
        """Take open rotations from their places, if all can be moved to here, or to the start."""
        distances = []
        for _, turn, axis, passed in group:
            distances.append(0.0)
            for obstacle in self._obstacles[:passed] if backwards else self._obstacles[passed:]:
                distances[-1] += _cost_of_passing(obstacle, axis, turn.rotation.angle)
                if distances[-1] >= 1:
                    return False
        for each, distance in zip(group, distances, strict=True):
            self._result[each.place] = Act(each.turn.qubits, cliffords.identity(distance), distance)
            self._open.remove(each)
            self._axes[_name(each.axis)] -= 1
        return True

    def _close(self, to_end: bool) -> None:
        """Remove the open rotations by way of the start or the end, or refuse the circuit."""
        staying: list[Any] = []
        for each in self._open.copy() if self._sees_start else ():
            is_free = not each.axis.pauli_indices("XY") and all(map(each.axis.commutes, staying))
            if not (is_free and self._remove([each], backwards=True)):
                staying.append(each.axis)
        while self._open:
            if not (to_end and self._remove(self._open[-1:])):
                raise _refusal(self._open[-1].turn, self._experiment)
        self._obstacles.clear()


def _refusal(turn: Turn, experiment: Experiment) -> Refused:
    return Refused(
        f"takes only Clifford gates, and {describe(turn.origin, experiment)} is not one. With few "
        "such gates, use method='near_clifford', and else method='trajectory'."
    )


def _name(string: Any) -> str:
    """Its letters, without its sign."""
    return str(string)[1:]


def _sign(string: Any, other: Any) -> int:
    """1 or −1 if two strings are equal up to that sign, and else 0."""
    return (string == other) - (string == -other)


def _matrix(letters: tuple[int, ...], angle: float) -> np.ndarray:
    axis = functools.reduce(np.kron, PAULIS[list(letters[::-1])])
    return math.cos(angle / 2) * np.eye(len(axis)) - 1j * math.sin(angle / 2) * axis


@functools.lru_cache(maxsize=1024)
def _inverse_of(template: str, width: int) -> Any:
    from qiskit_numu.methods.stabilizer.library import stim

    text = f"I {width - 1}\n{template.format(*range(width))}"
    return stim.Circuit(text).to_tableau().inverse()


def _cost_of_passing(obstacle: _Obstacle, axis: Any, angle: float) -> float:
    """The distance that it makes to move a rotation past an obstacle."""
    strings, channel = obstacle
    clashes = [not axis.commutes(string) for string in strings]
    if not any(clashes):
        return 0.0
    if channel is None or channel.num_qubits > 2:
        return math.inf
    pairs = zip(clashes[::2], clashes[1::2], strict=True)
    letters = [_LETTERS[not with_x, not with_z] for with_x, with_z in pairs]
    rest = axis.copy()
    for string in itertools.compress(strings, (clashes[k ^ 1] for k in range(len(strings)))):
        rest *= string
    return _commutator(channel, tuple(letters + [3] * bool(rest.weight)), angle)


@functools.lru_cache(maxsize=4096)
def _commutator(channel: Channel, letters: tuple[int, ...], angle: float) -> float:
    """For a rotation on a channel's qubits, and on one more that stands for all the others.

    The sign of the angle is lost on the way here, so this takes the worse of the two.
    """
    turn = transfer_matrix(_matrix(letters, angle))
    others = np.eye(4 ** (len(letters) - channel.num_qubits))
    noise = np.kron(others, transfer_matrix(kraus_operators(channel)))
    return max(distance_bound(noise @ each - each @ noise) for each in (turn, turn.T))
