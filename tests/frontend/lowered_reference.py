"""A plain, dense interpreter of lowered circuits that follows every branch exactly."""

from collections import Counter
from functools import reduce

import numpy as np
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, Pauli

from qiskit_numu.frontend import operations as ops
from qiskit_numu.noise.forms import KrausChannel

PROJECTORS = [np.diag([1.0, 0.0]), np.diag([0.0, 1.0])]
RESET = Kraus([PROJECTORS[0], np.array([[0.0, 1.0], [0.0, 0.0]])])


def bound(item, values):
    return item(np.asarray(values, dtype=float)) if callable(item) else item


def matrix_of(operation, values=()):
    if isinstance(operation, ops.Gate):
        return bound(operation.matrix, values)
    return sum(reduce(np.kron, term[::-1]) for term in bound(operation.terms, values))


def unitary_of(lowered, values=()):
    result = Operator(np.eye(2**lowered.num_qubits))
    for operation in lowered.body:
        if not isinstance(operation, ops.LayerEnd):
            result = result.compose(matrix_of(operation, values), list(operation.qubits))
    return result.data * np.exp(1j * bound(lowered.global_phase, values))


def kraus_of(channel):
    if isinstance(channel, KrausChannel):
        return Kraus(list(channel.operators))
    labels = ["".join("IXYZ"[k] for k in row[::-1]) for row in channel.paulis]
    weights = np.sqrt(channel.probabilities)
    return Kraus([w * Pauli(label).to_matrix() for w, label in zip(weights, labels, strict=True)])


def number(bits, row):
    return sum(row[bit] << k for k, bit in enumerate(bits))


def written(row, bits, value):
    row = list(row)
    for k, bit in enumerate(bits):
        row[bit] = value >> k & 1
    return tuple(row)


def holds(condition, row):
    if isinstance(condition, ops.Match):
        return tuple(row[bit] for bit in condition.bits) == condition.values
    return condition.table[number(condition.bits, row)]


def successors(operation, row, rho, values):
    """The (bits, unnormalised state) that follow one operation other than a jump."""
    match operation:
        case ops.Gate() | ops.ProductSum():
            yield row, rho.evolve(Operator(matrix_of(operation, values)), list(operation.qubits))
        case ops.Noise(qubits, channel):
            yield row, rho.evolve(kraus_of(channel), list(qubits))
        case ops.Reset(qubit):
            yield row, rho.evolve(RESET, [qubit])
        case ops.Measure(qubit, bit):
            for value, projector in enumerate(PROJECTORS):
                yield written(row, [bit], value), rho.evolve(Operator(projector), [qubit])
        case ops.Readout(bits, probabilities):
            for value, chance in enumerate(probabilities[number(bits, row)]):
                yield written(row, bits, value), rho * chance
        case ops.Compute(function):
            array = np.array(row, dtype=np.uint8)
            function(array)
            yield tuple(array.tolist()), rho
        case _:
            yield row, rho


def branches(lowered, program, values=()):
    """The unnormalised final state for each row of bits."""
    labels = {op.name: k for k, op in enumerate(program) if isinstance(op, ops.Label)}
    start = DensityMatrix.from_int(0, 2**lowered.num_qubits)
    waiting = {(0, (0,) * lowered.num_bits): start}
    while (key := min(waiting))[0] < len(program):
        (position, row), rho = key, waiting.pop(key)
        operation, following = program[position], position + 1
        if isinstance(operation, ops.Jump) and (
            operation.condition is None or holds(operation.condition, row) == operation.when
        ):
            following = labels[operation.label]
        for new_row, state in successors(operation, row, rho, values):
            if state.trace().real > 1e-14:
                place = following, new_row
                waiting[place] = waiting[place] + state if place in waiting else state
    return {row: rho for (_, row), rho in waiting.items()}


def state_of(lowered, values=()):
    """The average state just before the terminal measurements."""
    return sum(rho.data for rho in branches(lowered, lowered.body, values).values())


def distribution_of(lowered, values=()):
    """The probability of each value of the clbits."""
    ending = [*lowered.measurement_noise, *lowered.measurements, *lowered.readouts]
    result = Counter()
    for row, rho in branches(lowered, [*lowered.body, *ending], values).items():
        result[number(range(lowered.num_clbits), row)] += rho.trace().real
    return {key: chance for key, chance in result.items() if chance > 1e-10}
