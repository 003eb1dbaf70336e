"""Passes that shorten a lowered circuit without changing its results.

- `simplify` finds the qubits in use, and turns noise before measurements into readout errors.
- `without_inverse_pairs` cancels gates against their inverses.
- `with_short_runs` rebuilds long *runs* of CX gates. A run is a linear map on bits, which Gaussian
  elimination may make from far fewer gates: the n(n − 1)/2 gates of Qiskit's `entanglement="full"`
  become n − 1 between neighbours.
"""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg.qubits import CX, NEGLIGIBLE
from qiskit_numu.noise.operators import kraus_operators
from qiskit_numu.threads.stopping import stoppable

_MIN_RUN_LENGTH = 16  # shorter runs of CX gates are left as they are

Pairs = list[tuple[int, ...]]  # the control and target of each gate


def simplify(circuit: ops.LoweredCircuit, may_fold: bool = True) -> ops.LoweredCircuit:
    """The circuit as methods take it: with its `active` qubits, and without needless operations."""
    body, active = _live_operations(circuit.body)
    noise, readouts = (
        _fold_measurement_noise(circuit) if may_fold else (circuit.measurement_noise, [])
    )
    active.update(range(circuit.num_qubits) if sets_state(body) else (), *(n.qubits for n in noise))
    return replace(
        circuit,
        body=body,
        measurement_noise=noise,
        readouts=readouts + circuit.readouts,
        active=tuple(sorted(active)) or (0,),
    )


def sets_state(operations: list[ops.Operation]) -> bool:
    """Whether an operation replaces the state."""
    return ops.SetState in set(map(type, operations))


def _live_operations(operations: list[ops.Operation]) -> tuple[list[ops.Operation], set[int]]:
    """The operations that matter, and the qubits that they act on.

    Resets of qubits still in |0⟩ are dropped. So is a last `LayerEnd`, as the final snapshot is
    taken of the same state.
    """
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


def with_short_runs(circuit: ops.LoweredCircuit) -> ops.LoweredCircuit:
    """Rebuild each run that needs at most half its gates. If none does, return `circuit` itself."""
    gates = [op for op in circuit.body if type(op) is ops.Gate and len(op.qubits) == 2]
    if len({gate.qubits for gate in gates}) <= _MIN_RUN_LENGTH:
        return circuit
    matrices = {id(gate.matrix): gate.matrix for gate in gates}
    cx = {key for key, m in matrices.items() if not callable(m) and m[1, 3] and (m == CX).all()}
    pairs = {gate.qubits for gate in gates if id(gate.matrix) in cx}
    if len(pairs) <= 2 * len({qubit for pair in pairs for qubit in pair}):
        return circuit
    body, is_changed = [], False
    for number, stage in _stages(circuit.body, cx):
        shorter = _shortened(stage) if number % 2 and len(stage) >= _MIN_RUN_LENGTH else None
        body += stage if shorter is None else shorter
        is_changed |= shorter is not None
    return replace(circuit, body=body) if is_changed else circuit


def _stages(body: list, cx: set[int]) -> list[tuple[int, list]]:
    """Put each operation in the earliest stage that it can have. The odd stages are the runs."""
    stages, latest, floor = defaultdict[int, list](list), dict[int, int](), 0
    for operation in stoppable(body):
        if isinstance(operation, ops.Gate | ops.Noise | ops.ProductSum):
            stage = max((latest.get(qubit, floor) for qubit in operation.qubits), default=floor)
            stage += (stage + (id(operation[1]) in cx)) % 2
            latest.update(dict.fromkeys(operation.qubits, stage))
        else:  # nothing passes a measurement, a jump or the end of a layer
            stage = floor = (max(latest.values(), default=floor) + 1) // 2 * 2
            latest.clear()
        stages[stage].append(operation)
    return sorted(stages.items())


def _shortened(run: list) -> list | None:
    qubits = sorted({qubit for operation in run for qubit in operation.qubits})
    index = {qubit: k for k, qubit in enumerate(qubits)}
    pairs = [tuple(map(index.__getitem__, op.qubits)) for op in run]
    shortest = min(_undoing(pairs, len(qubits))[::-1], _undoing(pairs[::-1], len(qubits)), key=len)
    if 2 * len(shortest) > len(pairs):
        return None
    return [ops.Gate((qubits[control], qubits[target]), CX) for control, target in shortest]


def _undoing(pairs: Pairs, width: int) -> Pairs:
    """CX gates that undo the given ones. Row q has a bit for each input in qubit q's parity."""
    rows, gates = [1 << qubit for qubit in range(width)], Pairs()
    for control, target in pairs:
        rows[target] ^= rows[control]

    def clear(column: int, others: range) -> None:
        for row in others:
            if rows[row] >> column & 1:
                rows[row] ^= rows[column]
                gates.append((column, row))

    for column in stoppable(range(width)):
        if not rows[column] >> column & 1:
            pivot = next(row for row in range(column, width) if rows[row] >> column & 1)
            rows[column] ^= rows[pivot]
            gates.append((pivot, column))
        clear(column, range(column + 1, width))
    for column in stoppable(reversed(range(width))):
        clear(column, range(column))
    return gates
