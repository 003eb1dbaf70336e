"""Times `qiskit_numu.runtime` beside the runtime's own local mode, where that can run.

Run as `python -m tests.benchmarks.runtime`. Both get the same script, with the runtime's default
shots. Each time starts from a new fake device, so `from_backend` is included. "First" is the first
such job of the process: kernels are compiled, but none of the device's channels is remembered.
"""

import time
from functools import partial

import numpy as np
import qiskit_ibm_runtime as theirs
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2, FakeTorino

from qiskit_numu import NumuBackend
from qiskit_numu import runtime as ours
from tests.benchmarks.device_jobs import couplers
from tests.benchmarks.real_jobs import in_layers
from tests.benchmarks.timing import describe_machine, median_seconds

TWIRLS = {"twirling": {"enable_gates": True, "enable_measure": True}}


def hundred_qubits():
    """The working couplers among the first 102 qubits of FakeFez, two of which have none."""
    return [edge for edge in couplers("FakeFez") if max(edge) < 102]


def kicked_ising(device, edges, steps=2):
    """Returns the circuit on the device's own qubits, and those that it uses."""
    qubits = sorted({qubit for edge in edges for qubit in edge})
    circuit = QuantumCircuit(device.num_qubits)
    for _ in range(steps):
        circuit.rx(0.5, qubits)
        for edge in in_layers(edges):
            circuit.rzz(-np.pi / 2, *edge)
    layout = list(range(device.num_qubits))
    return transpile(circuit, device, initial_layout=layout, optimization_level=1), qubits


def estimation(kind, edges, options, learns=False):
    """Z on each qubit."""
    circuit, qubits = kicked_ising(kind(), edges)
    each_z = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], circuit.num_qubits) for q in qubits]

    def script(module, backend):
        estimator, pubs = module.Estimator(backend, options), [(circuit, each_z)]
        if learns:
            layers = estimator.find_unique_layers(pubs)
            maps = module.NoiseLearnerV3(backend).run(layers).result().to_pauli_lindblad_maps()
            estimator.options.resilience.layer_noise_model = list(zip(layers, maps, strict=True))
        return estimator.run(pubs).result()[0].data.evs

    return kind, script


def sampling(kind, edges, options):
    circuit, _ = kicked_ising(kind(), edges, steps=1)
    circuit.measure_active()

    def script(module, backend):
        (bits,) = module.Sampler(backend, options).run([circuit]).result()[0].data.values()
        return 1 - 2 * bits.to_bool_array().mean(axis=0)

    return kind, script


def jobs():
    """Each with whether local mode can run it."""
    five, chip = [(q, q + 1) for q in range(4)], couplers("FakeFez")
    level_2, pec = {"resilience_level": 2}, {"resilience": {"pec_mitigation": True}}
    decoupled = level_2 | {"dynamical_decoupling": {"enable": True}}
    yield "Fez, whole chip, level 2", estimation(FakeFez, chip, level_2), False
    yield "Fez, whole chip, level 1", estimation(FakeFez, chip, {}), False
    yield "Fez, whole chip, level 2 and decoupling", estimation(FakeFez, chip, decoupled), False
    yield "Fez, whole chip, learning and PEC", estimation(FakeFez, chip, pec, learns=True), False
    yield "Fez, 100 qubits, level 2", estimation(FakeFez, hundred_qubits(), level_2), False
    yield "Fez, 100 qubits, twirled sampler", sampling(FakeFez, hundred_qubits(), TWIRLS), False
    for level in range(3):
        options = {"resilience_level": level}
        yield f"Manila, level {level}", estimation(FakeManilaV2, five, options), True
    yield "Manila, twirled sampler", sampling(FakeManilaV2, five, TWIRLS), True


def by_us(kind, script):
    return script(ours, NumuBackend.from_backend(kind()))


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def main():
    print(describe_machine("qiskit-ibm-runtime", "qiskit-aer"))
    by_us(*estimation(FakeTorino, couplers("FakeTorino"), {"resilience_level": 2}))  # compiles
    print(
        "| Job | First, s | Again, s | Local mode, s | Largest difference |\n|---|--:|--:|--:|--:|"
    )
    for name, (kind, script), is_small in jobs():
        run = partial(by_us, kind, script)
        values, first = timed(run)
        again, peer = median_seconds(lambda _, run=run: run(), budget=1.0, least=1), "— | —"
        if is_small:
            others, seconds = timed(lambda kind=kind, script=script: script(theirs, kind()))
            peer = f"{seconds:.2f} | {abs(values - others).max():.3f}"
        print(f"| {name} | {first:.2f} | {again:.2f} | {peer} |", flush=True)


if __name__ == "__main__":
    main()
