"""The Pauli twirl of channels, of dressings and of measurements.

A channel Λ on n qubits is held as its Pauli transfer matrix R[P, Q] = tr(P Λ(Q)) / 2ⁿ. A Pauli
string has the index Σ_k 4^k p_k, where p_k = 0, 1, 2, 3 for I, X, Y, Z on its k-th qubit. A twirl
averages Λ between two equal random Paulis, which keeps only the diagonal of R: the *fidelities*
f(P) = R[P, P]. A Clifford gate's R is a signed permutation, so |R| f moves fidelities through it.

A *dressing* is the sequence rz, sx, rz, sx, rz into which the runtime merges a box's one-qubit
gates and the random Paulis on either side of them.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.circuit.library import RZGate, SXGate, UGate
from qiskit.quantum_info import PauliLindbladMap
from samplomatic.synths import RzSxSynth
from samplomatic.virtual_registers import U2Register

from qiskit_numu.frontend.timing import Instructions
from qiskit_numu.linalg.qubits import transfer_matrix
from qiskit_numu.noise import operators
from qiskit_numu.noise.convert import sized_channels
from qiskit_numu.noise.forms import Channel, PauliMixture, Placed
from qiskit_numu.noise.placement import NoisePlacer, PlacedNoise
from qiskit_numu.threads.stopping import stoppable

# A matrix entry or a Pauli weight of less than this size is a rounding error, and counts as 0.
NEGLIGIBLE_ENTRY = 1e-12
IDLE_ANGLES = (np.pi, np.pi, 0.0)  # of the dressing of the identity
_GENERIC_ANGLES = (0.3, 0.7, 1.1)  # stand in for parameters: nothing cancels by chance at these
Qubits = tuple[int, ...]


@functools.cache
def strings(width: int) -> np.ndarray:
    """Return the letters [string, qubit] of all Pauli strings, with 0 to 3 for I, X, Y, Z."""
    return (np.arange(4**width)[:, None] >> 2 * np.arange(width) & 3).astype(np.uint8)


def gate_transfer(gate: Any) -> np.ndarray:
    """Return the transfer matrix of a gate without its noise."""
    return _gate_transfer(gate.base_class, tuple(gate.params))


@functools.lru_cache(maxsize=4096)
def _gate_transfer(kind: type, params: tuple[float, ...]) -> np.ndarray:
    return transfer_matrix(kind(*params).to_matrix())


def is_clifford(gate: Any) -> bool:
    """Return whether a gate maps each Pauli string to a single Pauli string."""
    most = 4**gate.num_qubits + 1e-9
    return not gate.is_parameterized() and abs(gate_transfer(gate)).sum() < most


@functools.lru_cache(maxsize=4096)
def _channel_transfer(channel: Channel) -> np.ndarray:
    return transfer_matrix(operators.kraus_operators(channel))


class ErrorTransfer(NamedTuple):
    """An error's transfer matrix, and the sizes of the off-diagonal parts that a twirl removes.

    Attributes:
        shift: the norm of the non-unital part, which shifts the Bloch vector; 0 on several qubits.
        rotation: the norm of the other off-diagonal entries, such as a coherent error has.
    """

    matrix: np.ndarray
    shift: float
    rotation: float

    @classmethod
    def of(cls, matrix: np.ndarray) -> "ErrorTransfer":
        """Return a transfer matrix with the sizes of its off-diagonal parts."""
        rest = matrix - np.diag(matrix.diagonal())
        if len(matrix) > 4:
            return cls(matrix, 0.0, float(np.linalg.norm(rest, 2)))
        shift, rotation = np.linalg.norm(rest[:, 0]), np.linalg.norm(rest[:, 1:]) / 2**0.5
        return cls(matrix, float(shift), float(rotation))


@functools.lru_cache(maxsize=8192)
def transfer_of(parts: tuple[Placed, ...], qubits: Qubits) -> ErrorTransfer:
    """Return the product of some channels, each on some of these qubits."""
    product = np.eye(4 ** len(qubits))[None]
    for channel, own in parts:
        bits = [2 * qubits.index(qubit) + k for qubit in own for k in (0, 1)]  # two for a letter
        product = operators.compose_sets(product, _channel_transfer(channel)[None], bits)
    return ErrorTransfer.of(product[0])


@functools.lru_cache(maxsize=8192)
def as_instruction(parts: tuple[Placed, ...], qubits: Qubits) -> PlacedNoise:
    """Return some channels as an instruction for these qubits."""
    own = [Placed(channel, tuple(map(qubits.index, on))) for channel, on in parts]
    return PlacedNoise(own, len(qubits))


@dataclass
class PauliMap:
    """A map that scales Pauli strings. Under PEC its weights can be negative, unlike a channel's.

    Attributes:
        fidelities: one for each string on the map's qubits. With a `generator` there are just two:
            for the strings that commute with the generator, and for those that do not.
        generator: the letters of the only string that the map applies besides the identity, or ().
    """

    fidelities: np.ndarray
    generator: tuple[int, ...] = ()

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the letters of the strings that it applies, and the weight of each."""
        if self.generator:
            letters = np.outer([0, 1], self.generator).astype(np.uint8)
            return letters, (1 + np.array([1, -1]) * self.fidelities[1]) / 2
        width = len(self.fidelities).bit_length() // 2
        return strings(width), operators.pauli_weights(self.fidelities)

    def channel(self, level: int) -> PlacedNoise:
        """Return the map, then 1 + `level` times the least depolarizing that makes it a channel."""
        return _depolarized(self.fidelities.tobytes(), self.generator, level)


@functools.lru_cache(maxsize=8192)
def _depolarized(fidelities: bytes, generator: tuple[int, ...], level: int) -> PlacedNoise:
    letters, weights = PauliMap(np.frombuffer(fidelities), generator).weights()
    kept = (1 - len(weights) * min(0.0, weights.min())) ** -(1 + level)
    weights = kept * weights + (1 - kept) / len(weights)
    used, width = weights > 1e-15, letters.shape[1]
    mixture = PauliMixture(weights[used] / weights[used].sum(), letters[used])
    return PlacedNoise([Placed(mixture, tuple(range(width)))] * bool(letters[used].any()), width)


def factors_of(noise: PauliLindbladMap) -> list[tuple[Qubits, PauliMap]]:
    """Return the factors of a map: one for each qubit or pair, and one for each wider generator."""
    factors: dict[tuple[Qubits, Qubits], np.ndarray] = {}
    for label, qubits, rate in noise.to_sparse_list():
        letters = tuple(map("IXYZ".index, label))
        if len(qubits) > 2:
            key, clashes = (tuple(qubits), letters), np.array([0, 2])
        elif qubits:
            row = sum(letter * 4**k for k, letter in enumerate(letters))
            key, clashes = (tuple(qubits), ()), 1 - operators.commutation_signs(len(qubits))[row]
        else:
            continue
        factors[key] = factors.get(key, 1.0) * np.exp(-rate * clashes)
    return [(on, PauliMap(each, generator)) for (on, generator), each in factors.items()]


def spread(fidelities: np.ndarray, own: Qubits, qubits: Qubits) -> np.ndarray:
    """Extend the fidelities of a map on the qubits `own` to all the strings on `qubits`."""
    letters = strings(len(qubits))[:, [qubits.index(qubit) for qubit in own]]
    return fidelities[letters @ 4 ** np.arange(len(own))]


def dressing_gates(angles: Sequence[Any]) -> list[Any]:
    """Return the gates that the runtime runs for any one-qubit unitary in a box."""
    return [RZGate(angles[0]), SXGate(), RZGate(angles[1]), SXGate(), RZGate(angles[2])]


_IDLE_GATES = dressing_gates(IDLE_ANGLES)


def dressing_noise(placer: NoisePlacer, qubit: int) -> list[tuple[Placed, ...]]:
    """Return the channels after each gate of a dressing."""
    return [tuple(placer.after(gate, (qubit,))) for gate in _IDLE_GATES]


def idle_fidelities(placer: NoisePlacer, qubit: int) -> np.ndarray:
    """Return the twirled noise of a dressing that holds nothing but the twirl."""
    fidelities = np.ones(4)
    for gate, parts in zip(_IDLE_GATES, dressing_noise(placer, qubit), strict=True):
        noise = transfer_of(parts, (qubit,)).matrix.diagonal()
        fidelities = noise * (np.rint(abs(gate_transfer(gate))) @ fidelities)
    return fidelities


class Dressed(NamedTuple):
    """A dressing with its noise.

    Attributes:
        steps: its gates and channels.
        fidelities: those of a Pauli channel that follows the steps.
        twirled: the errors of its gates that were twirled.
    """

    steps: list[Any]
    fidelities: np.ndarray
    twirled: list[ErrorTransfer]


def unitaries_of(run: Instructions, bindings: list[dict[Parameter, float]]) -> np.ndarray:
    """Return the product of some one-qubit gates at each binding, or once if it is constant."""
    product = np.eye(2, dtype=complex)[None]
    for gate in run:
        if gate.is_parameterized():
            kind, params = gate.operation.base_class, gate.params
            angles = ([_value(p, binding) for p in params] for binding in stoppable(bindings))
            matrices = [kind(*each).to_matrix() for each in angles]
            product = np.array(matrices) @ product
        else:
            product = gate.matrix @ product
    return product


def _value(param: Any, binding: dict[Parameter, float]) -> float:
    return float(param.bind_all(binding)) if isinstance(param, ParameterExpression) else param


def angles_of(unitaries: np.ndarray) -> np.ndarray:
    """Return the three angles of the dressing of each unitary in an array [i, j, 2, 2]."""
    return _angles(unitaries.astype(complex).tobytes(), unitaries.shape)


@functools.lru_cache(maxsize=256)
def _angles(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    unitaries = np.frombuffer(data, complex).reshape(shape)
    # The phase of an entry that should be 0 is arbitrary, and must not decide the angles.
    clean = np.where(abs(unitaries) < NEGLIGIBLE_ENTRY, 0, unitaries)
    return RzSxSynth().generate_template_values(U2Register(clean))


@functools.lru_cache(maxsize=8192)
def dressed(
    angles: tuple[Any, ...], noise: tuple[tuple[Placed, ...], ...], undoes: bool, adds: bool
) -> Dressed:
    """Return a dressing, averaged over the random Paulis that it undoes and those that it adds.

    Args:
        angles: numbers or parameters.
        noise: the channels after each of its five gates.
    """
    is_numeric = not isinstance(angles[0], Parameter)
    probes = dressing_gates(angles if is_numeric else _GENERIC_ANGLES)
    # The noise after each of the five gates is twirled by the Paulis undone, those added, or both.
    is_twirled = undoes, undoes or adds, undoes or adds, adds, adds
    steps, twirled, ideal, noisy = [], [], np.eye(4), np.eye(4)
    gates = zip(dressing_gates(angles), probes, noise, is_twirled, strict=True)
    for position, (gate, probe, parts, is_averaged) in enumerate(gates):
        steps.append(gate)
        ideal, noisy = gate_transfer(probe) @ ideal, gate_transfer(probe) @ noisy
        if parts and is_averaged:
            error = transfer_of(parts, parts[0].qubits)
            # Between the two sx, the sign of a shift is independent of the Paulis on either side.
            twirled.append(error._replace(shift=0.0) if position in (1, 2) else error)
            steps.append(PauliMap(error.matrix.diagonal()))
            noisy = error.matrix.diagonal()[:, None] * noisy
        elif parts:
            steps.append(as_instruction(parts, parts[0].qubits))
            noisy = transfer_of(parts, parts[0].qubits).matrix @ noisy
    total = noisy @ ideal.T
    if abs(total - np.diag(total.diagonal())).max() > NEGLIGIBLE_ENTRY:
        return Dressed(steps, np.ones(4), twirled)
    # The noise adds up to one Pauli channel, so the five gates merge into one.
    is_idle = abs(ideal - np.eye(4)).max() < NEGLIGIBLE_ENTRY
    whole = UGate(angles[1] - np.pi, angles[2] - np.pi, angles[0])
    return Dressed([] if is_idle else [whole], total.diagonal(), twirled)


def readout_channels(placer: NoisePlacer, qubits: Iterable[int]) -> list[Placed]:
    """Return the readout errors as channels that change Z's outcomes in the same way."""
    return [
        Placed(channel, tuple(error.qubits[k] for k in own))
        for error in placer.readouts(qubits)
        for channel, own in _misreading(error.probabilities.tobytes(), len(error.probabilities))
    ]


@functools.lru_cache(maxsize=4096)
def _misreading(probabilities: bytes, size: int) -> tuple[Placed, ...]:
    """Return the channel of a readout error, from its probabilities [true, read].

    All correct readings share one Kraus operator, so that the channel is near the identity.
    """
    roots, basis = np.sqrt(np.frombuffer(probabilities).reshape(size, size)), np.eye(size)
    wrong = zip(*np.nonzero(roots * (1 - basis)), strict=True)
    jumps = [roots[true, read] * np.outer(basis[read], basis[true]) for true, read in wrong]
    return sized_channels([roots * basis, *jumps])[0]


def readout_fidelities(placer: NoisePlacer, qubits: Sequence[int]) -> dict[int, float]:
    """Return the factor by which a twirled measurement, dressing included, scales each Z."""
    found = {qubit: float(idle_fidelities(placer, qubit)[3]) for qubit in qubits}
    before = [part for qubit in qubits for part in placer.before_measure((qubit,))]
    for part in before + readout_channels(placer, qubits):
        fidelities = transfer_of((part,), part.qubits).matrix.diagonal()
        for k, qubit in enumerate(part.qubits):
            found[qubit] *= fidelities[3 * 4**k]
    return found
