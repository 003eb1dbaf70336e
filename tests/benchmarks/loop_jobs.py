"""Variational jobs: one circuit, evaluated at many points or differentiated at one."""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2, z_feature_map
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import noise

from tests.benchmarks.real_jobs import depolarizing, heavy_hex, in_layers, mean_z, relaxing


@dataclass
class LoopJob:
    circuit: QuantumCircuit
    noise_model: noise.NoiseModel
    observable: SparsePauliOp
    points: np.ndarray  # [point, parameter]


def points(circuit: QuantumCircuit, count: int, spread: float = 1.0) -> np.ndarray:
    return np.random.default_rng(1).uniform(-spread, spread, (count, circuit.num_parameters))


def spin_chain(width: int) -> SparsePauliOp:
    """The Heisenberg chain's energy for each bond."""
    terms = [(p, [q, q + 1], 1 / (width - 1)) for p in ("XX", "YY", "ZZ") for q in range(width - 1)]
    return SparsePauliOp.from_sparse_list(terms, width)


def brick_ansatz(width: int, count: int) -> LoopJob:
    circuit = efficient_su2(width, reps=3, entanglement="pairwise")
    return LoopJob(circuit, relaxing("cx"), spin_chain(width), points(circuit, count))


# Many bindings


def classifier_4() -> LoopJob:
    """One epoch of a quantum neural network."""
    circuit = z_feature_map(4).compose(efficient_su2(4, reps=2))
    return LoopJob(circuit, relaxing("cx"), mean_z(4, [[0, 1, 2, 3]]), points(circuit, 2000, 3))


def landscape_6() -> LoopJob:
    return brick_ansatz(6, 1000)


def landscape_30() -> LoopJob:
    return brick_ansatz(30, 100)


# Gradients


def vqe_10() -> LoopJob:
    return brick_ansatz(10, 1)


def vqe_50() -> LoopJob:
    return brick_ansatz(50, 1)


def chip_127() -> LoopJob:
    """Three layers on a whole chip, with an angle of its own in every gate."""
    edges = in_layers(heavy_hex())
    angles = iter(ParameterVector("t", 3 * (127 + len(edges))))
    circuit = QuantumCircuit(127)
    for _ in range(3):
        for qubit in range(127):
            circuit.rx(next(angles), qubit)
        for a, b in edges:
            circuit.rzz(next(angles), a, b)
    energy = mean_z(127, [list(edge) for edge in edges])
    return LoopJob(circuit, depolarizing(0.01, "rzz"), energy, points(circuit, 1))


BINDINGS = [classifier_4, landscape_6, landscape_30]
GRADIENTS = [vqe_10, vqe_50, chip_127]
