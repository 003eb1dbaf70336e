"""Seeded circuits on small graphs, deep enough that low caps truncate them."""

import itertools

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable, random_unitary

from qiskit_numu import amplitude_damping, depolarizing
from qiskit_numu.methods.registry import METHODS
from tests.methods.programs import experiment_of

SHAPES = ("line", "ring", "grid", "random")


def program_for(circuit, observable, **settings):
    settings |= {"method": "heisenberg", "entanglement_samples": 0}
    return METHODS["heisenberg"].compile(experiment_of(circuit, observable, **settings), "none")


def edges_of(shape, width, rng):
    if shape == "grid":
        rows = 3 if width % 3 == 0 else 2
        return list(rustworkx.generators.grid_graph(rows, width // rows).edge_list())
    line = list(itertools.pairwise(range(width)))
    if shape == "line":
        return line
    if shape == "triangles":
        return [*line, *((qubit, qubit + 2) for qubit in range(0, width - 2, 2))]
    if shape == "ring":
        return [*line, (width - 1, 0)]
    return [*line, *map(tuple, rng.permutation(width)[:6].reshape(-1, 2).tolist())]


def lattice_case(seed, width, depths=(3, 8), noisy=True, shape=None):
    """A circuit with its noise in it, and one term to measure."""
    rng = np.random.default_rng(seed)
    edges = edges_of(shape or SHAPES[seed % 4], width, rng)
    edges = [edges[k] for k in rng.permutation(len(edges))]
    style, circuit = rng.integers(4), QuantumCircuit(width)
    coupling, field = rng.uniform(0.15, 1.2, 2)
    rate = noisy * rng.choice([0.0, 0.005, 0.02, 0.06])
    channel = (amplitude_damping, depolarizing)[rng.integers(2)](rate)
    circuit.x(range(0, width, 2)) if style == 1 else None
    for _ in range(rng.integers(*depths)):
        for qubit in range(width if style in (0, 2) else 0):
            circuit.rx(field if style == 0 else rng.normal(0, field), qubit)
        for pair in edges:
            if style == 0:
                circuit.rzz(coupling, *pair)
            elif style == 1:
                for gate in (circuit.rxx, circuit.ryy, circuit.rzz):
                    gate(coupling / 2, *pair)
            elif style == 2:
                circuit.cz(*pair)
            elif rng.random() < 0.5:
                circuit.unitary(random_unitary(4, seed=rng), pair)
        for qubit in range(width if rate else 0):
            circuit.append(channel.to_instruction(), [qubit])
    weight = rng.choice([1, 1, 2, 2, 4, width])
    letters = "".join(rng.choice(list(rng.choice(["Z", "Z", "XYZ", "01Z+"])), weight))
    qubits = rng.permutation(width)[:weight].tolist()
    return circuit, SparseObservable.from_sparse_list([(letters, qubits, 1.0)], width)
