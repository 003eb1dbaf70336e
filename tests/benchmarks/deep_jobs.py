"""Wide, deep and noisy circuits, for the primitives with no options.

`by_hand` holds options of `NumuBackend` that an expert finds by trial, and that are enough.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import Kraus, SparsePauliOp, random_unitary
from qiskit_aer import noise

from tests.benchmarks.real_jobs import mean_z
from tests.benchmarks.workloads import amplitude_damping, brickwork


@dataclass
class DeepJob:
    circuit: QuantumCircuit  # to be measured for `shots`, unless there are observables
    by_hand: dict[str, Any]
    observables: list[SparsePauliOp] = field(default_factory=list)
    noise_model: noise.NoiseModel | None = None
    shots: int = 1000
    precision: float = 1e-3


def capped(method: str, cap: int) -> dict[str, Any]:
    return {"method": method, "max_bond_dimension": cap, "truncation_threshold": 1e-8}


def local_zs(width: int) -> list[SparsePauliOp]:
    """Z on every qubit, and ZZ on every pair of neighbours."""
    sites = [[q] for q in range(width)] + [[q, q + 1] for q in range(width - 1)]
    return [mean_z(width, [each]) for each in sites]


def grid(rows: int, columns: int, depth: int, channel: Kraus, seed: int = 0) -> QuantumCircuit:
    """Haar gates on the four matchings of a square lattice in turn, with noise after each."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(rows * columns)
    step = channel.to_instruction()
    for layer in range(depth):
        down, start = layer % 2, layer // 2 % 2
        for column in range(columns):
            for row in range(rows):
                place, end = (row, rows) if down else (column, columns)
                if place % 2 == start and place + 1 < end:
                    q = column * rows + row
                    circuit.unitary(random_unitary(4, seed=rng), [q, q + (1 if down else rows)])
        for q in range(rows * columns):
            circuit.append(step, [q])
        circuit.barrier()
    return circuit


def hopping(width: int, depth: int, angle: float, phase: float, seed: int = 0) -> QuantumCircuit:
    """Interacting fermions on a disordered chain, from every other site filled."""
    circuit, fields = QuantumCircuit(width), np.random.default_rng(seed).uniform(-1, 1, width)
    circuit.x(range(0, width, 2))
    for layer in range(depth):
        for q in range(layer % 2, width - 1, 2):
            circuit.append(XXPlusYYGate(angle), [q, q + 1])
            circuit.cp(phase, q, q + 1)
        for q in range(width):
            circuit.rz(fields[q], q)
    return circuit


def paper_counts() -> DeepJob:
    """The paper's circuit at the paper's size."""
    return DeepJob(brickwork(100, 100, amplitude_damping(0.22)), capped("mpdo", 32))


def weaker_counts() -> DeepJob:
    """The same, at half the rate at which trajectories stop growing."""
    return DeepJob(brickwork(100, 100, amplitude_damping(0.1)), capped("mpdo", 32))


def damped_profile() -> DeepJob:
    return DeepJob(brickwork(100, 100, amplitude_damping(0.08)), capped("mpdo", 64), local_zs(100))


def grid_counts() -> DeepJob:
    return DeepJob(grid(6, 8, 16, amplitude_damping(0.4)), capped("mpdo", 32))


def fermion_counts() -> DeepJob:
    """Weak noise: a job for trajectories, which trying the MPDO must not slow."""
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.002, 2), "cp")
    return DeepJob(hopping(40, 40, 0.5, 0.3), capped("trajectory", 32), [], model, shots=200)


JOBS = [paper_counts, weaker_counts, damped_profile, grid_counts, fermion_counts]
