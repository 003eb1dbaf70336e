"""The jobs that are compared, by name and in one form."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from qiskit import QuantumCircuit

from tests.benchmarks import clifford_jobs, device_jobs, loop_jobs, real_jobs, workloads
from tests.benchmarks.real_jobs import RealJob, mean_z
from tests.benchmarks.workloads import amplitude_damping, brickwork, truncation


@dataclass
class Job(RealJob):
    """`options` are Aer's for its MPS method, and hold for every tool that truncates a chain."""

    name: str = ""
    parameter_values: np.ndarray | None = None  # [binding, parameter]
    options: dict = field(default_factory=dict)

    @property
    def cap(self):
        return self.options.get("matrix_product_state_max_bond_dimension")

    @property
    def threshold(self):
        return self.options.get("matrix_product_state_truncation_threshold")


def capped(width, depth, damping, cap, threshold, shots=1):
    """⟨Z⟩ in the middle of Haar-random brickwork."""
    circuit = brickwork(width, depth, amplitude_damping(damping) if damping else None)
    z = mean_z(width, [[width // 2]])
    return Job(circuit, shots=shots, observable=z, options=truncation(cap, threshold))


def feed_forward(width=30):
    """A line of qubits, in which each outcome decides on a Hadamard gate on the next qubit."""
    circuit = QuantumCircuit(width, width)
    for qubit in range(width - 1):
        circuit.h(qubit + 1)
        circuit.cx(qubit + 1, qubit)
        circuit.measure(qubit, qubit)
        with circuit.if_test((circuit.clbits[qubit], 1)):
            circuit.h(qubit + 1)
    circuit.measure(width - 1, width - 1)
    return Job(circuit, real_jobs.depolarizing(0.01, "cx"), shots=2000)


KINDS = [real_jobs.VALUES, real_jobs.COUNTS, workloads.ALL, device_jobs.VALUES, device_jobs.COUNTS]
KINDS += [
    loop_jobs.BINDINGS,
    loop_jobs.GRADIENTS,
    clifford_jobs.DEVICE,
    clifford_jobs.NEAR_CLIFFORD,
]
MAKERS = {make.__name__: make for kind in KINDS for make in kind}
MAKERS |= {
    "pure_32": partial(capped, 30, 16, 0, 32, 1e-10),
    "pure_128": partial(capped, 30, 16, 0, 128, 1e-10),
    "damped_32": partial(capped, 30, 16, 0.28, 32, 1e-10, shots=8),
    "mixed_128": partial(capped, 12, 20, 0.28, 128, 1e-8),
    "feed_forward": feed_forward,
    "xor_ghz": clifford_jobs.xor_ghz,
}


def load(name):
    job = MAKERS[name]()
    if isinstance(job, RealJob):
        return Job(**{key: v for key, v in vars(job).items() if key != "device"} | {"name": name})
    if isinstance(job, loop_jobs.LoopJob):
        common = {"observable": job.observable, "name": name, "parameter_values": job.points}
        return Job(job.circuit, job.noise_model, **common)
    options = dict(job.options)
    model = options.pop("noise_model", None)
    return Job(job.circuit, model, job.shots, name=name, options=options)
