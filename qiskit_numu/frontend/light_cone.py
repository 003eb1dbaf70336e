"""Light cones: which operations a result depends on, and which qubits an error can reach.

`light_cone` walks the circuit backwards, and keeps for each qubit the set of Paulis that can still
be read from it: a *mask*, with bit p for the p-th of I, X, Y, Z. An operation that changes none of
the Pauli strings that the masks allow is left out, so a gate that commutes with them does not widen
the cone. A string on an operation's qubits is numbered Σ_k p_k 4^k, with p_k its Pauli on qubit k.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.observables import Observable
from qiskit_numu.linalg.qubits import NEGLIGIBLE, transfer_matrix
from qiskit_numu.noise.forms import Channel, KrausChannel, PauliMixture
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.threads.stopping import stoppable

UNREAD, DIAGONAL, ANY = 0b0001, 0b1001, 0b1111  # the masks {I}, {I, Z} and {I, X, Y, Z}
_MASKS = {"X+-": 0b0011, "Yrl": 0b0101, "Z01": DIAGONAL}
_MASK_OF = {letter: mask for letters, mask in _MASKS.items() for letter in letters}

_COLLAPSES = (ops.Measure, ops.Reset)
EVERY_QUBIT = -1  # a set of qubits is an integer with bit q for qubit q
_GATE_BITS = 8191  # the most bits that `past_gates` uses for a set of gates

Masks = tuple[int, ...]


def masks_of(observables: Iterable[Observable]) -> frozenset[tuple[int, int]]:
    """The pairs (qubit, mask) of what some observables read."""
    terms = (term for observable in observables for term in observable)
    letters = {pair for term in terms for pair in zip(term.qubits, term.letters, strict=True)}
    return frozenset((qubit, _MASK_OF[letter]) for qubit, letter in letters)


def light_cone(
    circuit: ops.LoweredCircuit, observed: frozenset[tuple[int, int]], with_counts: bool
) -> ops.LoweredCircuit:
    """The part of a circuit that its counts, if wanted, and some observables depend on."""
    kinds = set(map(type, circuit.body))
    if kinds & {ops.Inspect, ops.SetState} or (ops.Jump in kinds and has_loop(circuit.body)):
        return circuit
    if not with_counts:
        circuit = replace(
            circuit, measurement_noise=[], measurements=[], readouts=[], has_counts=False
        )
    walk = _Walk(circuit.num_qubits, has_branches=ops.Jump in kinds, with_counts=with_counts)
    walk.read((qubit, DIAGONAL) for qubit, _ in circuit.measurements)
    walk.read((qubit, ANY) for noise in circuit.measurement_noise for qubit in noise.qubits)
    walk.read(observed)
    body = []
    for operation in stoppable(reversed(circuit.body)):
        if type(operation) is ops.LayerEnd:
            walk.read(observed)
        if (needed := walk.needed(operation)) is not None:
            body.append(needed)
    return replace(circuit, body=body[::-1])


def past_gates(circuit: ops.LoweredCircuit) -> list[int]:
    """For each qubit, the gates on several qubits that it depends on, as the bits of an integer.

    In a long circuit, gates share bits. That is enough to compare the sizes of light cones.
    """
    pasts = [0] * circuit.num_qubits
    for number, qubits in enumerate(_links(circuit)):
        _join(pasts, qubits, 1 << number % _GATE_BITS)
    return pasts


def error_cones(circuit: ops.LoweredCircuit) -> set[int]:
    """Sets of qubits, such that an error changes the final state within only one of them.

    An error spreads through later operations. If it is not unitary, it also changes the qubits
    that its own is entangled with. So its cone is the forward light cone of its backward one.
    """
    if any(isinstance(operation, ops.Jump | ops.SetState) for operation in circuit.body):
        return {EVERY_QUBIT}
    cones, links = [1 << qubit for qubit in range(circuit.num_qubits)], _links(circuit)
    for qubits in [*reversed(links), *links]:
        _join(cones, qubits, 0)
    return set(cones)


def _links(circuit: ops.LoweredCircuit) -> list[tuple[int, ...]]:
    return [qubits for each in circuit.body if len(qubits := getattr(each, "qubits", ())) > 1]


def _join(sets: list[int], qubits: tuple[int, ...], joined: int) -> None:
    for qubit in qubits:
        joined |= sets[qubit]
    for qubit in qubits:
        sets[qubit] = joined


def has_loop(operations: Sequence[ops.Operation]) -> bool:
    """Whether a jump goes backwards."""
    passed = set()
    for operation in operations:
        if type(operation) is ops.Label:
            passed.add(operation.name)
        elif type(operation) is ops.Jump and operation.label in passed:
            return True
    return False


class _Walk:
    """The masks at one point of the walk. If shots may skip operations, masks never shrink."""

    def __init__(self, num_qubits: int, has_branches: bool, with_counts: bool) -> None:
        self._masks = [UNREAD] * num_qubits
        self._has_branches, self._keeps_bits = has_branches, has_branches or with_counts
        # `_masks_before`, by the `id` of a matrix or channel and the masks after it.
        self._known: dict[tuple[int, Masks], Masks | None] = {}

    def read(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Add to the masks of some qubits."""
        for qubit, mask in pairs:
            self._masks[qubit] |= mask

    def needed(self, operation: ops.Operation) -> ops.Operation | None:
        """Step back over an operation, and return as much of it as matters."""
        if isinstance(operation, ops.ON_QUBITS):
            return self._quantum(operation)
        if isinstance(operation, _COLLAPSES):
            is_measure = type(operation) is ops.Measure
            unchanged = DIAGONAL if is_measure else UNREAD  # the Paulis that it does not change
            is_read = self._masks[operation.qubit] & ~unchanged or (is_measure and self._keeps_bits)
            if not is_read:
                return None
            self._set((operation.qubit,), (unchanged,))
        elif isinstance(operation, ops.Readout | ops.Compute) and not self._keeps_bits:
            return None
        return operation

    def _quantum(self, operation: ops.Gate | ops.Noise | ops.ProductSum) -> ops.Operation | None:
        after = tuple([self._masks[qubit] for qubit in operation.qubits])
        if max(after) == UNREAD:
            return None
        if min(after) == ANY:
            return operation
        key = id(operation[1]), after
        if key not in self._known:
            self._known[key] = _masks_before(operation, after)
        if (before := self._known[key]) is None:
            return None
        if before != after:
            self._set(operation.qubits, before)
        if type(operation) is not ops.Noise or min(after) != UNREAD:
            return operation
        places = tuple(k for k, mask in enumerate(after) if mask | before[k] != UNREAD)
        if len(places) == len(after):
            return operation
        qubits = tuple(operation.qubits[k] for k in places)
        return ops.Noise(qubits, _marginal(operation.channel, places))

    def _set(self, qubits: Sequence[int], masks: Masks) -> None:
        for qubit, mask in zip(qubits, masks, strict=True):
            self._masks[qubit] = mask | self._masks[qubit] if self._has_branches else mask


def _masks_before(operation: ops.Gate | ops.Noise | ops.ProductSum, after: Masks) -> Masks | None:
    """The masks of an operation's qubits before it, or None if it changes nothing that is read."""
    if isinstance(operation, ops.Noise):
        return _masks_before_channel(operation.channel, after)
    array = operation[1]
    if callable(array):
        return (ANY,) * len(after)
    if type(operation) is ops.Gate and len(after) <= 2:
        return _pull_back(transfer_matrix(array), after)
    is_diagonal = not (array * (1 - np.eye(array.shape[-1]))).any()
    if not is_diagonal:
        return (ANY,) * len(after)
    if all(mask | DIAGONAL == DIAGONAL for mask in after):
        return None
    return tuple(DIAGONAL if mask | DIAGONAL == DIAGONAL else ANY for mask in after)


@functools.lru_cache(maxsize=1024)
def _masks_before_channel(channel: Channel, after: Masks) -> Masks | None:
    if len(after) <= 2:
        return _pull_back(transfer_matrix(kraus_operators(channel)), after)
    return after if isinstance(channel, PauliMixture) else (ANY,) * len(after)


def _pull_back(transfer: np.ndarray, after: Masks) -> Masks | None:
    """`_masks_before` for one or two qubits. Row P of `transfer` is P in the Heisenberg picture."""
    rows, unchanged = _allowed_strings(after)
    if abs(transfer[rows] - unchanged).max() <= NEGLIGIBLE:
        return None
    strings = np.flatnonzero(abs(transfer[rows]).max(axis=0) > NEGLIGIBLE).tolist()
    return tuple(sum({1 << (string >> 2 * k & 3) for string in strings}) for k in range(len(after)))


@functools.cache
def _allowed_strings(masks: Masks) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the Pauli strings that masks allow, and those rows of the identity."""
    size = 4 ** len(masks)
    allowed = [all(m >> (row >> 2 * k & 3) & 1 for k, m in enumerate(masks)) for row in range(size)]
    return np.flatnonzero(allowed), np.eye(size)[allowed]


@functools.lru_cache(maxsize=1024)
def _marginal(channel: Channel, places: tuple[int, ...]) -> Channel:
    """A channel reduced to some of its qubits, whose output must not depend on the others."""
    if isinstance(channel, PauliMixture):
        paulis, source = np.unique(channel.paulis[:, places], axis=0, return_inverse=True)
        return PauliMixture(np.bincount(source.ravel(), channel.probabilities), paulis)
    legs = channel.operators.reshape(-1, 2, 2, 2, 2)  # [k, out 1, out 0, in 1, in 0]
    parts = legs[:, :, :, 0] if places == (0,) else legs[..., 0].swapaxes(1, 2)
    operators = parts.reshape(-1, 4)  # the other qubit comes in as |0⟩, and is traced out
    _, values, rows = np.linalg.svd(operators, full_matrices=False)
    return KrausChannel((values[:, None] * rows)[values > 1e-8].reshape(-1, 2, 2))
