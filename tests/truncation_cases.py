"""Seeded circuits that a cap truncates, small enough for their exact states.

`benchmarks.fit_errors` fits the estimates of truncation error to them, and the tests check those
on other seeds. The noise runs from very weak to strong, and follows each layer on every qubit.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import SparsePauliOp, random_unitary

from qiskit_numu import amplitude_damping, depolarizing, phase_flip


def _bricks(width, layer):
    return [(qubit, qubit + 1) for qubit in range(layer % 2, width - 1, 2)]


def _haar(width, pairs, rng):
    layer = QuantumCircuit(width)
    for pair in pairs:
        layer.unitary(random_unitary(4, seed=rng), pair)
    return layer


def random(width, rng):
    return [_haar(width, _bricks(width, k), rng) for k in range(rng.integers(6, 25))]


def ising(width, rng):
    step, (coupling, field, tilt) = QuantumCircuit(width), rng.uniform([0.2, 0.2, 0], [1, 1, 0.5])
    for pair in _bricks(width, 0) + _bricks(width, 1):
        step.rzz(coupling, *pair)
    step.rx(field, step.qubits)
    step.rz(tilt, step.qubits)
    return [step] * rng.integers(6, 25)


def fermions(width, rng):
    (hop, phase), fields = rng.uniform([0.4, 0], [1.4, 0.8]), rng.uniform(-1, 1, width)
    layers = [QuantumCircuit(width) for _ in range(rng.integers(8, 30))]
    layers[0].x(range(0, width, 2) if rng.random() < 0.6 else range(width // 2))
    for number, layer in enumerate(layers):
        for pair in _bricks(width, number):
            layer.append(XXPlusYYGate(hop), pair)
            layer.cp(phase, *pair)
        for qubit in range(width):
            layer.rz(fields[qubit] * (phase > 0.3), qubit)
    return layers


def lattice(width, rng):
    rows = 3 if width % 3 == 0 else 2
    down = [[(q, q + 1) for q in range(width) if q % rows == row] for row in range(rows - 1)]
    across = [[(q, q + rows) for q in range(width - rows) if q // rows % 2 == k] for k in (0, 1)]
    if rng.random() < 0.5:
        return [_haar(width, pairs, rng) for pairs in ((down + across) * 5)[: rng.integers(5, 15)]]
    step, (coupling, field) = QuantumCircuit(width), rng.uniform(0.2, 0.9, 2)
    for pair in (pair for pairs in down + across for pair in pairs):
        step.rzz(coupling, *pair)
    step.rx(field, step.qubits)
    return [step] * rng.integers(3, 10)


def echo(width, rng):
    """Another family's layers, a small kick, and the way back."""
    forth = (random, ising, fermions, lattice)[rng.integers(4)](width, rng)[:14]
    kick = QuantumCircuit(width)
    kick.rx(rng.uniform(0, 1), int(rng.integers(width)))
    return [*forth, kick, *(layer.inverse() for layer in reversed(forth))]


FAMILIES = {family.__name__: family for family in (random, ising, fermions, lattice, echo)}


def truncation_case(family, seed, width, is_noisy=True):
    """A circuit without measurements, and its observables."""
    rng = np.random.default_rng([seed, width, list(FAMILIES).index(family)])
    kind = (amplitude_damping, depolarizing, phase_flip)[rng.integers(3)]
    channel = kind(10 ** rng.uniform(-3.5, -0.8)).to_instruction()
    circuit = QuantumCircuit(width)
    for layer in FAMILIES[family](width, rng):
        circuit.compose(layer, inplace=True)
        for qubit in range(width * is_noisy):
            circuit.append(channel, [qubit])
    a, b, c = rng.choice(width - 1, 3, replace=False).tolist()
    sums = [
        [("Z", [width // 2], 1)],
        [("Z", [a], 1)],
        [("X", [b], 1)],
        [("ZZ", [c, c + 1], 1)],
        [("XX", [a, a + 1], 1)],
        [("ZZ", [a, b], 1)],
        [("Z" * 4, range(2, 6), 1)],
        [("Z", [qubit], (-1) ** (qubit * seed) / width) for qubit in range(width)],
        [(letters, [q, q + 1], 1) for q in range(width - 1) for letters in ("XX", "ZZ")],
    ]
    return circuit, [SparsePauliOp.from_sparse_list(terms, width) for terms in sums]
