"""A first pass over a lowered circuit: which qubits matter, and what the sampler can do alone."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from qiskit_numu.compiler import algebra
from qiskit_numu.compiler import operations as ops
from qiskit_numu.noise.operators import kraus_operators


@dataclass(frozen=True)
class Outline:
    """A circuit as the engine will run it.

    Attributes:
        active: the qubits that ever leave |0⟩, in order. There is at least one.
        body: what precedes the final snapshot.
        tail: what follows it: noise before the measurements that is no mere readout error.
        measurements: the terminal ones.
        readouts: what is then done to their bits, in order.
    """

    active: tuple[int, ...]
    body: list[ops.Operation]
    tail: list[ops.Noise]
    measurements: list[ops.Measure]
    readouts: list[ops.Readout]
    has_counts: bool
    sets_state: bool


def outline(circuit: ops.LoweredCircuit) -> Outline:
    """Find a circuit's outline."""
    body, active = _live_operations(circuit.body)
    sets_state = ops.SetState in set(map(type, body))
    tail, readouts = _fold_measurement_noise(circuit)
    active.update(range(circuit.num_qubits) if sets_state else (), *(n.qubits for n in tail))
    return Outline(
        active=tuple(sorted(active)) or (0,),
        body=body,
        tail=tail,
        measurements=circuit.measurements,
        readouts=readouts + circuit.readouts,
        has_counts=circuit.has_counts,
        sets_state=sets_state,
    )


def _live_operations(operations: list[ops.Operation]) -> tuple[list[ops.Operation], set[int]]:
    """Drop resets of fresh qubits, and a last layer's end: the final snapshot stands for it."""
    body, active, is_straight = [], set[int](), True
    for operation in operations:
        if isinstance(operation, ops.Gate | ops.Noise | ops.ProductSum):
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
    if abs(np.sum(operators[:, 0, 0] * operators[:, 0, 1].conj())) > algebra.NEGLIGIBLE:
        return None
    return np.sum(abs(operators) ** 2, axis=0).T.copy()
