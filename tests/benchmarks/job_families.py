"""Seeded jobs of common kinds. `calibrate` fits to some seeds, and `spread` tries others."""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit.library import IGate, TGate, efficient_su2
from qiskit_aer import noise

from tests.benchmarks import real_jobs
from tests.benchmarks.clifford_jobs import doped
from tests.benchmarks.real_jobs import RealJob, ising, mean_z, square


def _line(width):
    return [(qubit, qubit + 1) for qubit in range(width - 1)]


def kicked_line(rng):
    return ising(_line(rng.integers(10, 80)), rng.integers(2, 9), *rng.uniform(0.2, 1.2, 2))


def kicked_lattice(rng):
    edges = square(rng.integers(4, 9), rng.integers(3, 6))
    if rng.random() < 0.5:
        size = rng.integers(30, 127)
        edges = [edge for edge in real_jobs.heavy_hex() if max(edge) < size]
    circuit = ising(edges, rng.integers(1, 4), *rng.uniform(0.3, 1.2, 2))
    circuit.rx(0.7, circuit.qubits)
    return circuit


def maxcut(rng):
    edges = real_jobs.cubic_graph(2 * int(rng.integers(5, 16)), int(rng.integers(1000)))
    return real_jobs.qaoa(edges, rng.uniform(0.2, 1.0, (rng.integers(1, 3), 2)).tolist())


def ansatz(rng):
    circuit = efficient_su2(int(rng.choice([5, 8, 11, 16, 40, 90])), reps=int(rng.integers(1, 6)))
    return circuit.assign_parameters(rng.uniform(0, 6, circuit.num_parameters))


def volume(rng):
    circuit = real_jobs.volume(int(rng.integers(5, 17)), int(rng.integers(1000)))
    return circuit.remove_final_measurements(inplace=False)


def surface_code(rng):
    return real_jobs.surface_code(int(rng.choice([3, 3, 5])), int(rng.integers(2, 6)))


def repetition_code(rng):
    distance, rounds = int(rng.integers(3, 30)), int(rng.integers(2, 8))
    circuit = QuantumCircuit(2 * distance - 1, rounds * (distance - 1) + distance)
    data, checks = circuit.qubits[::2], circuit.qubits[1::2]
    circuit.x(data)
    for first in range(0, rounds * len(checks), len(checks)):
        circuit.cx(data[:-1], checks)
        circuit.cx(data[1:], checks)
        circuit.measure(checks, range(first, first + len(checks)))
        circuit.reset(checks)
    circuit.measure(data, circuit.clbits[-distance:])
    return circuit


def feed_forward(rng):
    """Kicked Ising steps on a line or a ladder, with each `rzz` made by measuring an ancilla."""
    edges = square(rng.integers(4, 12), rng.integers(1, 3))
    sites = 1 + max(map(max, edges))
    circuit = QuantumCircuit(sites + len(edges))
    for step in range(rng.integers(1, 4)):
        circuit.add_register(bits := ClassicalRegister(len(edges), f"step{step}"))
        circuit.rx(0.8, range(sites))
        for ancilla, (pair, bit) in enumerate(zip(edges, bits, strict=True), sites):
            circuit.cx(pair, ancilla)
            circuit.rz(1.0, ancilla)
            circuit.h(ancilla)
            circuit.measure(ancilla, bit)
            with circuit.if_test((bit, 1)):
                circuit.z(pair)
                circuit.x(ancilla)
    circuit.add_register(bits := ClassicalRegister(sites, "sites"))
    circuit.measure(range(sites), bits)
    return circuit


FAMILIES = [
    kicked_line,
    kicked_lattice,
    maxcut,
    ansatz,
    volume,
    surface_code,
    repetition_code,
    feed_forward,
]


def doped_job(seed):
    """Clifford layers with a few T gates among them, and the way back."""
    rng = np.random.default_rng(seed)
    layers = [[(TGate(), IGate())] * rng.integers(1, 4)] * rng.integers(2, 9)
    circuit = doped(2 * int(rng.integers(5, 50)), layers, seed)
    return RealJob(circuit, real_jobs.depolarizing(rng.choice([1e-4, 1e-3, 1e-2]), "cx"))


def family_job(seed):
    """The job's name, and the job. The families take turns; noise and task are drawn."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    circuit = transpile(family(rng), basis_gates=["rz", "sx", "x", "h", "cx"], optimization_level=1)
    rate, width = rng.choice([0, 0.002, 0.002, 0.01, 0.03]), circuit.num_qubits
    decay = noise.amplitude_damping_error(rate)
    error = decay.tensor(decay) if rng.random() < 0.6 else noise.depolarizing_error(rate, 2)
    model, name = real_jobs.on_gate(error, "cx") if rate else None, f"{family.__name__} {width}"
    if circuit.num_clbits or rng.random() < 0.5:
        circuit = circuit if circuit.num_clbits else circuit.measure_all(inplace=False)
        return name, RealJob(circuit, model, int(rng.choice([100, 400, 2000])))
    supports = [[[width // 2]], [[q] for q in range(width)], _line(width)][rng.integers(3)]
    precision = rng.choice([1e-2, 1e-3])
    return name, RealJob(circuit, model, observable=mean_z(width, supports), precision=precision)
