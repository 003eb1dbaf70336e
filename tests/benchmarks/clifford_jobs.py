"""Wide circuits that are Clifford, or nearly so, under the noise that users put on them.

`DEVICE` has Clifford gates under a device's calibrated noise, which is not a Pauli channel.
`NEAR_CLIFFORD` has Pauli noise and a few gates or errors that are not Clifford. All are sampled.
Where a circuit has one outcome without noise, that is its `metadata["answer"]`, bit 0 last.
"""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate
from qiskit.circuit.classical import expr
from qiskit.circuit.library import HGate, IGate, RZGate, SdgGate, SGate, SXGate, TGate
from qiskit.providers import BackendV2
from qiskit_aer import noise

from tests.benchmarks.real_jobs import Edges, RealJob, depolarizing, on_gate, surface_code

# The faces of the distance-5 colour code on 17 qubits. Every Clifford gate is transversal in it.
FACES = [
    {0, 1, 2, 3},
    {0, 2, 4, 5},
    {4, 5, 8, 9},
    {8, 9, 12, 13},
    {6, 7, 10, 11},
    {10, 11, 14, 15},
    {7, 11, 15, 16},
    {2, 3, 5, 6, 9, 10, 13, 14},
]


def fake_device(name: str) -> BackendV2:
    from qiskit_ibm_runtime import fake_provider

    return getattr(fake_provider, name)()


def couplers(device: BackendV2) -> tuple[str, Edges]:
    """The device's two-qubit gate, and each pair on which its error is under 10%, once."""
    gate = next(name for name in ("cz", "ecr", "cx") if name in device.target)
    good = {pair for pair, calibration in device.target[gate].items() if calibration.error < 0.1}
    return gate, sorted(pair for pair in good if pair[0] < pair[1] or pair[::-1] not in good)


def as_key(bits: np.ndarray) -> str:
    return "".join(map(str, bits[::-1]))


def mirror(device: BackendV2, layers: int, seed: int) -> QuantumCircuit:
    """Random native Clifford layers over a whole chip, and then their inverse: `layers` in all."""
    rng, width = np.random.default_rng(seed), device.num_qubits
    gate, edges = couplers(device)
    start, half = rng.integers(2, size=width), []
    for _ in range(layers // 2):
        pairs: Edges = []
        for k in rng.permutation(len(edges)):
            if not any(q in pair for pair in pairs for q in edges[k]):
                pairs.append(edges[k])
        half.append((rng.integers(4, size=width), pairs))
    circuit = QuantumCircuit(width, metadata={"answer": as_key(start)})
    circuit.x(np.flatnonzero(start).tolist())
    for turns, pairs in half:
        for q in range(width):
            circuit.rz(turns[q] * np.pi / 2, q)
        circuit.sx(circuit.qubits)
        getattr(circuit, gate)(*zip(*pairs, strict=True))
    for turns, pairs in reversed(half):
        getattr(circuit, gate)(*zip(*pairs, strict=True))
        circuit.rz(np.pi, circuit.qubits)
        circuit.sx(circuit.qubits)
        for q in range(width):
            circuit.rz((2 - turns[q]) * np.pi / 2, q)
    return circuit.measure_all(inplace=False)


def line(edges: Edges, length: int) -> list[int]:
    """The first path through `length` qubits that a depth-first search finds."""
    near: dict[int, list[int]] = {}
    for a, b in edges:
        near.setdefault(a, []).append(b)
        near.setdefault(b, []).append(a)
    paths = [[q] for q in sorted(near, reverse=True)]
    while len(path := paths.pop()) < length:
        paths += [[*path, q] for q in near[path[-1]] if q not in path]
    return path


def native_h(circuit: QuantumCircuit, qubits: list[int]) -> None:
    circuit.rz(np.pi / 2, qubits)
    circuit.sx(qubits)
    circuit.rz(np.pi / 2, qubits)


def repetition_code(device: BackendV2, distance: int, rounds: int) -> QuantumCircuit:
    """A logical 1 kept against bit flips, on a device with `cz`. The data's bits come last."""
    path = line(couplers(device)[1], 2 * distance - 1)
    data, checks = path[::2], path[1::2]
    circuit = QuantumCircuit(device.num_qubits, rounds * len(checks) + distance)
    circuit.metadata = {"answer": "1" * distance + "0" * rounds * len(checks)}
    circuit.x(data)
    for first in range(0, rounds * len(checks), len(checks)):
        native_h(circuit, checks)
        circuit.cz(data[:-1], checks)
        circuit.cz(data[1:], checks)
        native_h(circuit, checks)
        circuit.measure(checks, range(first, first + len(checks)))
        circuit.reset(checks)
    circuit.measure(data, circuit.clbits[-distance:])
    return circuit


def scrambler(width: int, rng: np.random.Generator) -> QuantumCircuit:
    """Random Clifford gates on each qubit, and then `cx` on a random pairing of all of them."""
    layer, gates = QuantumCircuit(width), [HGate(), SGate(), SXGate()]
    for q, k in enumerate(rng.integers(3, size=width)):
        layer.append(gates[k], [q])
    order = rng.permutation(width).tolist()
    layer.cx(order[::2], order[1::2])
    return layer


def doped(width: int, layers: list[list[tuple[Gate, Gate]]], seed: int) -> QuantumCircuit:
    """Random Clifford layers with other gates between them, and then the way back.

    Each entry of a layer is a gate for random qubits, and the Clifford gate that stands in for its
    inverse. Without the way back every bit would be a fair coin, and no result could be checked.
    """
    rng = np.random.default_rng(seed)
    there, back = QuantumCircuit(width), QuantumCircuit(width)
    for dopants in layers:
        layer = scrambler(width, rng)
        there.compose(layer, inplace=True)
        back.compose(layer.inverse(), front=True, inplace=True)
        for gate, undoing in dopants:
            qubits = rng.permutation(width)[: gate.num_qubits].tolist()
            there.append(gate, qubits)
            back.compose(undoing, qubits, front=True, inplace=True)
    return there.compose(back).measure_all(inplace=False)


def hidden_shift(width: int, cubic_terms: int, seed: int) -> QuantumCircuit:
    """Finds the shift of the bent function x·y + g(x). Both oracles have g's `ccz` gates."""
    rng, half = np.random.default_rng(seed), width // 2
    g = QuantumCircuit(half)
    for _ in range(cubic_terms):
        g.ccz(*rng.permutation(half)[:3].tolist())
        for _ in range(half):
            g.cz(*rng.permutation(half)[:2].tolist())
    shift = rng.integers(2, size=width)
    circuit = QuantumCircuit(width, metadata={"answer": as_key(shift)})
    x, y, shifted = range(half), range(half, width), np.flatnonzero(shift).tolist()
    circuit.h(circuit.qubits)
    circuit.x(shifted)
    circuit.compose(g, x, inplace=True)
    circuit.cz(x, y)
    circuit.x(shifted)
    circuit.h(circuit.qubits)
    circuit.compose(g, y, inplace=True)
    circuit.cz(x, y)
    circuit.h(circuit.qubits)
    return circuit.measure_all(inplace=False)


def encoded_magic() -> QuantumCircuit:
    """The state along (1, 1, 1), made on one qubit and then encoded in the colour code."""
    rows: dict[int, set[int]] = {}  # the faces in reduced echelon form, by pivot
    logical = set(range(17))
    for face in FACES:
        for pivot, row in rows.items():
            face = face ^ row if pivot in face else face
        pivot = min(face)
        rows = {q: row ^ face if pivot in row else row for q, row in rows.items()} | {pivot: face}
        logical = logical ^ face if pivot in logical else logical
    circuit, source = QuantumCircuit(17), min(logical)
    circuit.ry(np.arccos(3**-0.5), source)
    circuit.t(source)
    circuit.cx(source, sorted(logical - {source}))
    for pivot, row in rows.items():
        circuit.h(pivot)
        circuit.cx(pivot, sorted(row - {pivot}))
    return circuit


# Clifford gates, a device's noise


def device_mirror() -> RealJob:
    """32 layers of `cz` on 156 qubits."""
    device = fake_device("FakeFez")
    return RealJob(mirror(device, 32, seed=1), noise.NoiseModel.from_backend(device))


def device_code() -> RealJob:
    """Ten rounds of a repetition code on 101 of the 156 qubits."""
    device = fake_device("FakeFez")
    circuit = repetition_code(device, 51, 10)
    return RealJob(circuit, noise.NoiseModel.from_backend(device), shots=10_000)


# A few gates that are not Clifford


def doped_60() -> RealJob:
    """Thirty T gates in ten layers. On the way back, half meet an S† and the rest nothing."""
    circuit = doped(60, [[(TGate(), IGate())] * 3, [(TGate(), SdgGate())] * 3] * 5, seed=1)
    return RealJob(circuit, depolarizing(0.001, "cx"), shots=100_000)


def hidden_shift_40() -> RealJob:
    """Ten `ccz` gates, which are 70 T gates if each is written out."""
    return RealJob(hidden_shift(40, 5, seed=1), depolarizing(0.002, "cz"), shots=10_000)


def distillation_85() -> RealJob:
    """Five-to-one magic-state distillation (Bravyi and Kitaev 2005) on five encoded qubits.

    A logical bit is the parity of a block of 17. Without noise, those of the last four blocks are
    all 0 in a sixth of the shots, and among these the first block has |⟨Z⟩| = 1/√3.
    """
    circuit, blocks = QuantumCircuit(85), [range(q, q + 17) for q in range(0, 85, 17)]
    for block in blocks:
        circuit.compose(encoded_magic(), block, inplace=True)
    for k in range(5):  # from here on, the decoder of the five-qubit code
        circuit.cz(blocks[k - 1], blocks[k])
    circuit.h(circuit.qubits)
    for block in blocks[1:]:
        circuit.cx(blocks[0], block)
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.001, 2), ["cx", "cz"])
    return RealJob(circuit.measure_all(inplace=False), model, shots=100_000)


def coherent_surface() -> RealJob:
    """Five rounds at distance 5. Each `cx` turns both its qubits about Z, and depolarizes them."""
    turn = noise.coherent_unitary_error(RZGate(0.04).to_matrix())
    error = turn.tensor(turn).compose(noise.depolarizing_error(0.001, 2))
    return RealJob(surface_code(5, 5), on_gate(error, "cx"))


# Feed-forward


def xor_ghz(width: int = 101) -> RealJob:
    """A GHZ state in constant depth. The odd qubits misread their neighbours' parities."""
    checks, ends = ClassicalRegister(width // 2), ClassicalRegister(2, "ends")
    circuit, parity = QuantumCircuit(QuantumRegister(width), checks, ends), None
    circuit.h(range(0, width, 2))
    circuit.cx(range(0, width - 1, 2), range(1, width, 2))
    circuit.cx(range(2, width, 2), range(1, width, 2))
    circuit.measure(range(1, width, 2), checks)
    for k, bit in enumerate(checks):
        parity = expr.lift(bit) if parity is None else expr.bit_xor(parity, bit)
        with circuit.if_test(parity):
            circuit.x(2 * k + 2)
    circuit.measure([0, width - 1], ends)
    model = noise.NoiseModel()
    for qubit in range(1, width, 2):
        model.add_readout_error([[0.99, 0.01], [0.01, 0.99]], [qubit])
    return RealJob(circuit, model, shots=4000)


DEVICE = [device_mirror, device_code]
NEAR_CLIFFORD = [doped_60, hidden_shift_40, distillation_85, coherent_surface]
