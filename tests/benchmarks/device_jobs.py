"""Jobs of the kinds that IBM's tutorials teach, under a device's own calibrated noise.

Each circuit is seeded, and is already in its device's basis and layout. A device's noise model
takes some seconds to build, once for all of its jobs. `reference` is good to 3e-4.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import rustworkx as rx
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.providers import BackendV2
from qiskit_aer import noise
from qiskit_ibm_runtime import fake_provider

from tests.benchmarks.real_jobs import (
    Edges,
    RealJob,
    in_layers,
    mean_z,
    on_gate,
    qaoa,
    surface_code,
)

FEZ = "FakeFez"
Bond = tuple[int, int, int]  # a site, the ancilla in between, the other site


@dataclass
class DeviceJob(RealJob):
    """`parameter_values` has a row for each binding, in the order of `circuit.parameters`."""

    device: str = FEZ
    parameter_values: np.ndarray | None = None


@cache
def device(name: str) -> BackendV2:
    return getattr(fake_provider, name)()


@cache
def device_noise(name: str, thermal_relaxation: bool = True) -> noise.NoiseModel:
    """By default the model that `NumuBackend.from_backend` takes."""
    return noise.NoiseModel.from_backend(device(name), thermal_relaxation=thermal_relaxation)


def couplers(name: str, worst: float = 0.05) -> Edges:
    """The pairs whose gate has an error of at most `worst`."""
    target = device(name).target
    gate = target["cz" if "cz" in target else "ecr"]
    return sorted({(min(pair), max(pair)) for pair in gate if gate[pair].error <= worst})


def graph_of(edges: Edges) -> rx.PyGraph:
    graph = rx.PyGraph()
    graph.extend_from_edge_list(edges)
    return graph


def chain(name: str, length: int, seed: int = 1) -> list[int]:
    """The first self-avoiding walk over working couplers that reaches so many qubits."""
    rng, graph = np.random.default_rng(seed), graph_of(couplers(name))
    while True:
        path = [int(rng.integers(len(graph)))]
        while onward := sorted(set(graph.neighbors(path[-1])) - set(path)):
            path.append(int(rng.choice(onward)))
            if len(path) == length:
                return path


def honeycomb(name: str) -> list[Bond]:
    """The heavy-hex lattice as a hexagonal one, with an ancilla on each working bond."""
    whole, working = graph_of(couplers(name, worst=1)), graph_of(couplers(name))
    colour = rx.two_color(whole)
    sites = colour[max(whole.node_indices(), key=whole.degree)]
    between = (q for q in working.node_indices() if colour[q] != sites and working.degree(q) == 2)
    return [(min(working.neighbors(q)), q, max(working.neighbors(q))) for q in between]


def measure(circuit: QuantumCircuit, qubits: list[int], name: str = "meas") -> ClassicalRegister:
    """Measure some qubits into a new register."""
    register = ClassicalRegister(len(qubits), name)
    circuit.add_register(register)
    circuit.measure(qubits, register)
    return register


def on_device(
    circuit: QuantumCircuit, name: str = FEZ, layout: list[int] | None = None, **fields: Any
) -> DeviceJob:
    """Translate a circuit that needs no routing. Without a layout, its qubits are the device's."""
    native = transpile(
        circuit,
        device(name),
        initial_layout=layout or list(range(circuit.num_qubits)),
        routing_method="none",
        optimization_level=1,
        seed_transpiler=1,
    )
    job = DeviceJob(native, device_noise(name), device=name, **fields)
    if job.observable is not None:
        job.observable = job.observable.apply_layout(native.layout)
    return job


def exchange(circuit: QuantumCircuit, a: int, b: int, xy: float, zz: float) -> None:
    """`rxx(xy)`, `ryy(xy)` and `rzz(zz)` together, in three two-qubit gates."""
    circuit.rz(-np.pi / 2, b)
    circuit.cx(b, a)
    circuit.rz(zz - np.pi / 2, a)
    circuit.ry(np.pi / 2 - xy, b)
    circuit.cx(a, b)
    circuit.ry(xy - np.pi / 2, b)
    circuit.cx(b, a)
    circuit.rz(np.pi / 2, a)


def measured_ising(name: str, bonds: list[Bond], steps: int, zz: float, x: float) -> QuantumCircuit:
    """Kicked Ising steps. Each `rzz` goes through an ancilla, which is measured and corrected."""
    circuit = QuantumCircuit(device(name).num_qubits)
    sites = sorted({site for a, _, b in bonds for site in (a, b)})
    ancillas = [ancilla for _, ancilla, _ in bonds]
    links = in_layers([(site, ancilla) for a, ancilla, b in bonds for site in (a, b)])
    for step in range(steps):
        circuit.rx(x, sites)
        circuit.cx(*zip(*links, strict=True))
        circuit.rz(zz, ancillas)
        circuit.h(ancillas)
        outcomes = measure(circuit, ancillas, f"step{step}")
        for (a, ancilla, b), outcome in zip(bonds, outcomes, strict=True):
            with circuit.if_test((outcome, 1)):
                circuit.z([a, b])
                circuit.x(ancilla)
    circuit.rx(x, sites)
    measure(circuit, sites)
    return circuit


# Expectation values


def multi_product() -> DeviceJob:
    """The deepest circuit of a multi-product formula: second-order steps of an XXZ chain.

    The reference is that of `heisenberg` at a cap of 1,024, which truncates nothing, and a separate
    tensor network agrees to 1e-5. Caps of 128 and 256 agree with each other, but are 1.6e-3 off.
    """
    steps, time = 5, 3.0
    couplings = np.random.default_rng(1).uniform(0.5, 1.5, 49) * time / steps
    circuit = QuantumCircuit(50)
    circuit.x(range(1, 50, 2))
    for layer, share in enumerate([0.5, *[1.0] * (2 * steps - 1), 0.5]):
        for q in range(layer % 2, 49, 2):
            exchange(circuit, q, q + 1, share * couplings[q], 2 * share * couplings[q])
    zz = mean_z(50, [[24, 25]])
    return on_device(circuit, layout=chain(FEZ, 50), observable=zz, reference=-0.2458)


# Counts


def dynamic_ising() -> DeviceJob:
    """Kicked Ising steps with feed-forward, on the hexagons between the chip's first three rows."""
    bonds = [bond for bond in honeycomb(FEZ) if max(bond) < 56]
    return on_device(measured_ising(FEZ, bonds, 2, np.pi / 3, np.pi / 4), shots=200)


def qaoa_samples() -> DeviceJob:
    """One round of QAOA for the maximum cut of the chip's own graph."""
    circuit = qaoa(couplers(FEZ), [(0.7, -0.8)])
    return on_device(circuit.measure_all(inplace=False), shots=4000)


def nishimori() -> DeviceJob:
    """Order from weak parity measurements on every bond, near the Nishimori transition."""
    bonds = honeycomb(FEZ)
    sites = sorted({site for a, _, b in bonds for site in (a, b)})
    ancillas = [ancilla for _, ancilla, _ in bonds]
    weak = {(a, ancilla) for a, ancilla, _ in bonds}
    circuit = QuantumCircuit(device(FEZ).num_qubits)
    circuit.h(sites + ancillas)
    for link in in_layers([(site, ancilla) for a, ancilla, b in bonds for site in (a, b)]):
        circuit.rzz(0.35 * np.pi if link in weak else np.pi / 2, *link)
    circuit.h(ancillas)
    measure(circuit, ancillas, "syndrome")
    measure(circuit, sites)
    return on_device(circuit, shots=4000)


def ghz_checks() -> DeviceJob:
    """A GHZ state grown as a tree. Each bond that would close a loop checks a parity instead."""
    bonds = [bond for bond in honeycomb(FEZ) if max(bond) < 96]
    circuit, sites, members, checks = QuantumCircuit(device(FEZ).num_qubits), [47], [47], []
    circuit.h(sites)
    for site in sites:  # breadth first: the list grows on the way
        for a, ancilla, b in bonds:
            if site not in (a, b) or ancilla in members + checks:
                continue
            other = a + b - site
            circuit.cx(site, ancilla)
            if other in sites:
                circuit.cx(other, ancilla)
                checks.append(ancilla)
            else:
                circuit.cx(ancilla, other)
                sites.append(other)
                members += [ancilla, other]
    measure(circuit, checks, "checks")
    measure(circuit, members)
    return on_device(circuit, shots=10_000)


def twirled_sweep(width: int = 50, layers: int = 8, bindings: int = 200) -> DeviceJob:
    """A kicked chain whose `cz` layers are Pauli twirled. Each binding is one draw of Paulis."""
    rng, circuit = np.random.default_rng(1), QuantumCircuit(width)
    angles = ParameterVector("angle", 3 * width * (layers + 1))
    values = np.zeros((bindings, layers + 1, width, 3))
    undo_x, undo_z = np.zeros((2, bindings, width), dtype=int)
    for layer in range(layers + 1):
        x, z = rng.integers(2, size=(2, bindings, width)) * (layer < layers)
        # rx(0.6) between two Paulis, as the angles of rz, sx, rz, sx, rz
        tilt = 0.6 * (-1) ** undo_z + np.pi * (x + undo_x)
        turns = np.pi / 2, tilt + np.pi, np.pi / 2 + np.pi * (z + undo_z)
        values[:, layer] = np.stack(np.broadcast_arrays(*turns), axis=-1)
        for q in range(width):
            for k in range(3):
                circuit.rz(angles[3 * (layer * width + q) + k], q)
                if k < 2:
                    circuit.sx(q)
        undo_x, undo_z = x, z.copy()
        for q in range(layer % 2, width - 1, 2) if layer < layers else ():
            circuit.cz(q, q + 1)
            undo_z[:, [q, q + 1]] ^= x[:, [q + 1, q]]
    circuit.measure_all()
    rows = values.reshape(bindings, -1)
    return on_device(circuit, layout=chain(FEZ, width), shots=64, parameter_values=rows)


def surface_damped_7() -> RealJob:
    """A few shots of a damped surface code. It needs a square lattice, so it has no device."""
    decay = noise.amplitude_damping_error(0.005)
    return RealJob(surface_code(7, 7), on_gate(decay.tensor(decay), "cx"), shots=8)


def wide_mirror() -> DeviceJob:
    """Hopeless: 12 rounds of random gates on every coupler of the chip, and then their inverse."""
    rng, half = np.random.default_rng(1), QuantumCircuit(device(FEZ).num_qubits)
    for a, b in 12 * in_layers(couplers(FEZ)):
        for q in (a, b):
            half.u(*rng.uniform(0, 2 * np.pi, 3), q)
        half.cz(a, b)
    circuit = half.copy()
    circuit.barrier()
    return on_device(circuit.compose(half.inverse()).measure_all(inplace=False))


VALUES = [multi_product]
SHALLOW = [qaoa_samples, nishimori, ghz_checks]
COUNTS = [dynamic_ising, *SHALLOW, twirled_sweep, surface_damped_7]
HOPELESS = [wide_mirror]
