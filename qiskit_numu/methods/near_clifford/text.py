"""Writes a circuit in clifft's language, which is Stim's with rotations.

The only noise there is Pauli noise, so a channel must be a gate with Pauli noise before or after
it, as a coherent error is. `parts_of` finds those two parts.

clifft has no classical bits, only a *record* of its measurements, and under a condition only X and
Z. So every bit and every condition is held as a parity of the record (see `stabilizer.classical`),
and other gates are put under a condition by way of Paulis that reverse half of a rotation.
"""

import functools
import math
import weakref
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg.qubits import transfer_matrix
from qiskit_numu.methods.stabilizer import classical, gates
from qiskit_numu.methods.stabilizer.channels import number, pauli_channel, pauli_template
from qiskit_numu.methods.stabilizer.classical import ALWAYS, NEVER
from qiskit_numu.methods.stabilizer.gates import TOLERANCE, Clifford
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.methods.stabilizer.reading import (
    INSTEAD,
    ObservableStrings,
    PlacedRotation,
    Refused,
)
from qiskit_numu.methods.stabilizer.steps import PlacedAction, Snapshot
from qiskit_numu.noise.forms import Channel, KrausChannel, PauliMixture
from qiskit_numu.threads.stopping import stoppable

_MAX_QUBITS = 4  # of a channel that is split into a gate and Pauli noise
# Stim's elementary gates as rotations: the letters on the gate's qubits, and the quarter turns.
_QUARTER_TURNS: dict[str, list[tuple[tuple[int, ...], int]]] = {
    "S": [((3,), 1)],
    "H": [((3,), 2), ((2,), 1)],
    "CX": [((3, 0), 1), ((0, 1), 1), ((3, 1), -1)],
}
_NO_PARITY = f"takes only conditions and stores that are XORs of bits, and none nested. {INSTEAD}"
Parts = list[tuple[tuple[int, ...], Any]]  # as `gates.Part`, and with Pauli channels
_known = weakref.WeakKeyDictionary[KrausChannel, Parts | None]()


def parts_of(channel: Channel) -> Parts | None:
    """A channel's parts in the order of time, or None if it is of another kind."""
    if isinstance(channel, PauliMixture):
        return [(tuple(range(channel.num_qubits)), channel)]
    if channel not in _known:
        _known[channel] = _split(channel.operators, channel.num_qubits)
    return _known[channel]


def _split(operators: np.ndarray, width: int) -> Parts | None:
    """Split a channel. Its heaviest canonical Kraus operator is the gate, up to a Pauli string."""
    if len(operators) == 1:
        return gates.parts_of_matrix(operators[0])
    if width > _MAX_QUBITS:
        return None
    transfer, places = transfer_matrix(operators), tuple(range(width))
    if _is_diagonal(transfer):
        return [(places, pauli_channel(transfer.diagonal()))]
    heaviest = np.linalg.svd(operators.reshape(len(operators), -1), full_matrices=False)[2][0]
    for guess in (heaviest.reshape(operators.shape[1:]), operators[0]):  # weights may be equal
        left, _, right = np.linalg.svd(guess)
        inverse = transfer_matrix(unitary := left @ right).T
        for noise, order in ((transfer @ inverse, 1), (inverse @ transfer, -1)):
            if _is_diagonal(noise) and (gate := gates.parts_of_matrix(unitary)) is not None:
                both: list[Parts] = [gate, [(places, pauli_channel(noise.diagonal()))]]
                return [part for each in both[::order] for part in each]
    return None


def _is_diagonal(matrix: np.ndarray) -> bool:
    return bool(abs(matrix - np.diag(matrix.diagonal())).max() <= TOLERANCE)


class ClifftWriter:
    """Writes the lines of one circuit.

    Attributes:
        bits: the parity of the record that each bit holds at present.
        readouts: the readout errors at the end, which are drawn after sampling.
    """

    def __init__(self, site_of: Mapping[int, int], strings: ObservableStrings) -> None:
        self.lines = [f"I {max(site_of.values())}"]
        self.bits = defaultdict[int, int](int)
        self.readouts: list[ops.Readout] = []
        self._site_of, self._strings, self._measured = site_of, strings, 0
        self._pauli_template = functools.cache(pauli_template)
        self._here = ALWAYS  # the parity that is 1 in the shots that reach the present operation
        self._awaited = defaultdict[int, int](int)  # the same for the shots that wait at a label
        self._shared = NEVER  # a mask of the measurements that an assignment has copied

    def write(self, operations: Sequence[Any]) -> None:
        """Write a whole circuit, which has no loop."""
        end = len(operations)
        while end and type(operations[end - 1]) is ops.Readout:
            end -= 1
        self.readouts = list(operations[end:])
        for operation in stoppable(operations[:end]):
            if isinstance(operation, ops.Jump):
                self._jump(operation)
            elif isinstance(operation, ops.Label):
                self._here ^= self._awaited.pop(operation.name, NEVER)
            elif self._here == ALWAYS:
                self._plain(operation)
            elif self._here != NEVER:
                self._conditional(operation)

    def _jump(self, jump: ops.Jump) -> None:
        if self._here == NEVER:
            return
        taken = classical.jump_parity(jump, self.bits.__getitem__)
        if taken is None or (leaving := classical.conjunction([taken, self._here])) is None:
            raise Refused(_NO_PARITY)
        self._awaited[jump.label] ^= leaving  # XOR is OR here, since no shot is in two places
        self._here ^= leaving

    def _plain(self, operation: Any) -> None:
        match operation:
            case PlacedAction(qubits, Clifford(template=template)):
                self.lines.append(template.format(*self._sites(qubits)))
            case PlacedAction(qubits, channel):
                self.lines.append(self._pauli_template(channel).format(*self._sites(qubits)))
            case PlacedRotation(qubits, (letters, angle)):
                self._rotate(self._sites(qubits), letters, angle)
            case ops.Reset(qubit):
                self.lines.append(f"R {self._site_of[qubit]}")
            case ops.Measure(qubit, bit):
                self.lines.append(f"M {self._site_of[qubit]}")
                self.bits[bit] = classical.variable(self._measured)
                self._measured += 1
            case ops.Readout():
                self._misread(operation)
            case ops.Compute():
                written = classical.assigned_parities(operation, self.bits.__getitem__)
                if written is None:
                    raise Refused(_NO_PARITY)
                self.bits.update(written)
                for parity in written.values():
                    self._shared |= parity
            case Snapshot():
                self.lines += [f"EXP_VAL {product(each)}" for each in self._strings.letters if each]
            case _:
                raise Refused(f"has no save instructions. {INSTEAD}")

    def _misread(self, readout: ops.Readout) -> None:
        """clifft changes the record in place, so the bit must be a measurement of its own."""
        parity = self.bits[readout.bits[0]]
        if len(readout.bits) > 1 or parity < 2 or parity.bit_count() > 1 or parity & self._shared:
            raise Refused(
                f"takes a readout error before the end of the circuit only on one bit that has "
                f"just been measured, unlike that on the bits {list(readout.bits)}. {INSTEAD}"
            )
        (_, up), (down, _) = readout.probabilities
        (record,) = self._records(parity)
        self.lines.append(f"READOUT_NOISE({number(up)},{number(down)}) {record}")

    def _conditional(self, operation: Any) -> None:
        match operation:
            case PlacedRotation(qubits, (letters, angle)):
                self._rotate_here(self._sites(qubits), letters, angle)
            case PlacedAction(qubits, Clifford(template=template, pauli=None)):
                for places, letters, quarters in _as_rotations(template):
                    sites = self._sites([qubits[place] for place in places])
                    self._rotate_here(sites, letters, quarters * math.pi / 2)
            case PlacedAction(qubits, Clifford(pauli=pauli)) if pauli is not None:
                self._flip_here(self._sites(qubits), pauli.paulis[0])
            case _:
                raise Refused(f"takes only gates under a condition, and none with noise. {INSTEAD}")

    def _rotate(self, sites: list[int], letters: Sequence[int], angle: float) -> None:
        half_turns, axis = float(angle) / math.pi, product(zip(sites, letters, strict=True))
        self.lines.append(f"R_PAULI({'-' * (half_turns < 0)}{number(abs(half_turns))}) {axis}")

    def _rotate_here(self, sites: list[int], letters: Sequence[int], angle: float) -> None:
        """Two halves cancel, unless a Pauli that anticommutes with the axis reverses the second."""
        place = next(k for k, letter in enumerate(letters) if letter)
        for sign in (1, -1):
            self._rotate(sites, letters, sign * angle / 2)
            self._flip_here([sites[place]], [1 if letters[place] == 3 else 3])

    def _flip_here(self, sites: list[int], letters: Sequence[int] | np.ndarray) -> None:
        for site, letter in zip(sites, letters, strict=False):
            for name in ("", "X", "XZ", "Z")[letter]:
                self.lines += [f"C{name} {record} {site}" for record in self._records(self._here)]
                self.lines += [f"{name} {site}"] * (self._here & 1)

    def _records(self, parity: int) -> list[str]:
        return [f"rec[{number - self._measured}]" for number in classical.variables(parity)]

    def _sites(self, qubits: Sequence[int]) -> list[int]:
        return [self._site_of[qubit] for qubit in qubits]


def product(pairs: Any) -> str:
    """The Pauli string with these pairs (site, letter)."""
    return "*".join(f"{'IXYZ'[letter]}{site}" for site, letter in pairs if letter)


@functools.lru_cache(maxsize=1024)
def _as_rotations(template: str) -> list[tuple[list[int], tuple[int, ...], int]]:
    """A Clifford gate as rotations: the places of their qubits, the letters, the quarter turns."""
    circuit = stim.Circuit(template.replace("{", "").replace("}", "")).decomposed()
    return [
        ([target.value for target in group], letters, quarters)
        for gate in circuit
        for group in gate.target_groups()
        for letters, quarters in _QUARTER_TURNS[gate.name]
    ]
