"""Passes over a lowered circuit: which qubits and gates matter, and what sampling can do alone."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg.qubits import NEGLIGIBLE
from qiskit_numu.noise.operators import kraus_operators


def simplify(circuit: ops.LoweredCircuit) -> ops.LoweredCircuit:
    """The circuit as methods take it: with its `active` qubits, and without needless operations."""
    body, active = _live_operations(circuit.body)
    noise, readouts = _fold_measurement_noise(circuit)
    active.update(range(circuit.num_qubits) if sets_state(body) else (), *(n.qubits for n in noise))
    return replace(
        circuit,
        body=body,
        measurement_noise=noise,
        readouts=readouts + circuit.readouts,
        active=tuple(sorted(active)) or (0,),
    )


def without_inverse_pairs(circuit: ops.LoweredCircuit) -> ops.LoweredCircuit:
    """Drop each gate that the next operation on its qubits undoes, as in an ideal echo.

    Pairs are found across the ends of layers, so only the final state stays the same.
    """
    body: list[ops.Operation | None] = list(circuit.body)
    earlier = defaultdict[int, list[int]](list)  # the places in the body of what acts on a qubit
    for place, operation in enumerate(circuit.body):
        if type(operation) is ops.Gate and operation.qubits and earlier[operation.qubits[0]]:
            last = earlier[operation.qubits[0]][-1]
            is_undone = _undoes(operation, circuit.body[last])
            if is_undone and all(earlier[qubit][-1] == last for qubit in operation.qubits):
                for qubit in operation.qubits:
                    body[earlier[qubit].pop()] = body[place] = None
                continue
        if isinstance(operation, ops.ON_QUBITS):
            for qubit in operation.qubits:
                earlier[qubit].append(place)
        elif type(operation) is not ops.LayerEnd:
            earlier.clear()
    return replace(circuit, body=[operation for operation in body if operation is not None])


def _undoes(later: ops.Gate, earlier: ops.Operation) -> bool:
    if type(earlier) is not ops.Gate or later.qubits != earlier.qubits:
        return False
    first, second = earlier.matrix, later.matrix
    if callable(first) or callable(second):
        return False
    if abs(first.item(0).conjugate() - second.item(0)) > NEGLIGIBLE:  # settles most, and is quick
        return False
    return bool(abs(first.conj().T - second).max() <= NEGLIGIBLE)


def sets_state(operations: list[ops.Operation]) -> bool:
    """Whether an operation replaces the state."""
    return ops.SetState in set(map(type, operations))


def _live_operations(operations: list[ops.Operation]) -> tuple[list[ops.Operation], set[int]]:
    """Drop resets of fresh qubits, and a last layer's end: the final snapshot stands for it."""
    body, active, is_straight = [], set[int](), True
    for operation in operations:
        if isinstance(operation, ops.ON_QUBITS):
            active.update(operation.qubits)
        elif isinstance(operation, ops.Measure | ops.Reset):
            if type(operation) is ops.Reset and is_straight and operation.qubit not in active:
                continue
            active.add(operation.qubit)
        elif isinstance(operation, ops.Label | ops.SetState):
            is_straight = False
        body.append(operation)
    last = len(body) - 1
    while last >= 0 and isinstance(body[last], ops.Inspect):
        last -= 1
    if last >= 0 and isinstance(body[last], ops.LayerEnd):
        del body[last]
    return body, active


def _fold_measurement_noise(
    circuit: ops.LoweredCircuit,
) -> tuple[list[ops.Noise], list[ops.Readout]]:
    """Turn noise before a measurement into a readout error wherever the two are the same."""
    if not circuit.measurement_noise:
        return [], []
    bit_of, times = dict(circuit.measurements), Counter(m.qubit for m in circuit.measurements)
    matrices = [_as_readout(noise) for noise in circuit.measurement_noise]
    pairs = list(zip(circuit.measurement_noise, matrices, strict=True))
    quantum = {q for noise, m in pairs for q in noise.qubits if m is None or times[q] != 1}
    tail, readouts = [], []
    for noise, matrix in pairs:
        if matrix is None or noise.qubits[0] in quantum:
            tail.append(noise)
        else:
            readouts.append(ops.Readout((bit_of[noise.qubits[0]],), matrix))
    return tail, readouts


def _as_readout(noise: ops.Noise) -> np.ndarray | None:
    """probabilities[before, after], if a channel lets no coherence reach the populations."""
    if len(noise.qubits) > 1:
        return None
    operators = kraus_operators(noise.channel)
    if abs(np.sum(operators[:, 0, 0] * operators[:, 0, 1].conj())) > NEGLIGIBLE:
        return None
    return np.sum(abs(operators) ** 2, axis=0).T.copy()
