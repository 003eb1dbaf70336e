"""Shortening long runs of CX gates.

Such a run is a linear map on bits, and Gaussian elimination may make it of far fewer gates. The
n(n − 1)/2 gates of Qiskit's `entanglement="full"` become n − 1 between neighbours. A Pauli error
inside the run is a Pauli string after it.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg.qubits import CX
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.threads.stopping import stoppable

_FEWEST = 16  # gates of a run that is worth a look

Pairs = list[tuple[int, ...]]  # the control and target of each gate


def with_short_runs(circuit: ops.LoweredCircuit, moves_errors: bool = False) -> ops.LoweredCircuit:
    """Replace each run that half as many gates can make. Without any, return the same circuit."""
    gates = [op for op in circuit.body if type(op) is ops.Gate and len(op.qubits) == 2]
    if len({gate.qubits for gate in gates}) <= _FEWEST:
        return circuit
    matrices = {id(gate.matrix): gate.matrix for gate in gates}
    cx = {key for key, m in matrices.items() if not callable(m) and m[1, 3] and (m == CX).all()}
    pairs = {gate.qubits for gate in gates if id(gate.matrix) in cx}
    if len(pairs) <= 2 * len({qubit for pair in pairs for qubit in pair}):
        return circuit
    body, is_changed = [], False
    for number, stage in _stages(circuit.body, cx, moves_errors):
        shorter = _shortened(stage) if number % 2 and len(stage) >= _FEWEST else None
        body += stage if shorter is None else shorter
        is_changed |= shorter is not None
    return replace(circuit, body=body) if is_changed else circuit


def _stages(body: list, cx: set[int], moves_errors: bool) -> list[tuple[int, list]]:
    """Put each operation in the earliest stage that it can have. The odd stages are the runs."""
    stages, latest, floor = defaultdict[int, list](list), dict[int, int](), 0
    for operation in stoppable(body):
        if isinstance(operation, ops.Gate | ops.Noise | ops.ProductSum):
            stage = max((latest.get(qubit, floor) for qubit in operation.qubits), default=floor)
            if not (moves_errors and isinstance(operation[1], PauliMixture)):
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
    pairs = [tuple(map(index.__getitem__, op.qubits)) for op in run if type(op) is ops.Gate]
    shortest = min(_undoing(pairs, len(qubits))[::-1], _undoing(pairs[::-1], len(qubits)), key=len)
    if 2 * len(shortest) > len(pairs):
        return None
    gates = [ops.Gate((qubits[control], qubits[target]), CX) for control, target in shortest]
    return gates + (_errors_after(run, index) if len(pairs) < len(run) else [])


def _undoing(pairs: Pairs, width: int) -> Pairs:
    """Gates that undo some others. Row q has a bit for each input in the parity that q holds."""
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


def _errors_after(run: list, index: dict[int, int]) -> list[ops.Noise]:
    """Walk back through a run. `images` is [qubit, Pauli, qubit]: the letters at the run's end."""
    qubits = np.array([*index])
    images = np.eye(len(index), dtype=np.uint8)[:, None] * np.arange(4, dtype=np.uint8)[:, None]
    errors = []
    for operation in stoppable(reversed(run)):
        own = [images[index[qubit]] for qubit in operation.qubits]
        if type(operation) is ops.Gate:  # a product of Paulis has the XOR of their letters
            control, target = own
            control[1:3] ^= target[1]
            target[2:] ^= control[3]
            continue
        letters = np.zeros((len(operation.channel.paulis), len(index)), np.uint8)
        for image, paulis in zip(own, operation.channel.paulis.T, strict=True):
            letters ^= image[paulis]
        used = letters.any(axis=0)
        mixture = PauliMixture(operation.channel.probabilities, letters[:, used])
        errors.append(ops.Noise(tuple(qubits[used].tolist()), mixture))
    return errors[::-1]
