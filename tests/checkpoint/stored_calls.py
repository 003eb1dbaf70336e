"""The calls whose checkpoints are in `data/early`, as commit 8ef4141 wrote them.

To write them again, run this file with that commit's package first on the path.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    NumuSampler,
    amplitude_damping,
    bit_flip,
    depolarizing,
)

FOLDER = Path(__file__).parent / "data" / "early"


class Opaque(Gate):
    """A gate that is known by `__array__` alone."""

    def __init__(self, matrix):
        super().__init__("opaque", 1, [])
        self._matrix = np.array(matrix, complex)

    def __array__(self, dtype=None, copy=None):
        return self._matrix


def chain(angle=0.7, measure=True):
    circuit = QuantumCircuit(3, 3)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    circuit.barrier()
    circuit.cx(1, 2)
    circuit.barrier()
    if measure:
        circuit.measure(range(3), range(3))
    return circuit


def backend(**options):
    noise = KrausNoiseModel()
    noise.add_gate_noise(depolarizing(0.1, 2), "cx")
    noise.add_layer_noise(amplitude_damping(0.1))
    defaults = {"noise_model": noise, "shots": 40, "entanglement_samples": 0, "seed_simulator": 3}
    return NumuBackend(**defaults | options)


def shots(result):
    return [result.get_memory(index) for index in range(len(result.results))]


def joint_readout(**options):
    """That commit left the joint error out, because a gate lies between the measurements."""
    noise = KrausNoiseModel()
    noise.add_readout_error(np.full((4, 4), 0.25), [0, 1])
    circuit = chain(measure=False)
    circuit.measure(0, 0)
    circuit.x(2)
    circuit.measure(1, 1)
    circuit.x([0, 1])
    return shots(backend(noise_model=noise, **options).run(circuit, memory=True).result())


def aer_noise(**options):
    from qiskit_aer import noise

    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.1, 2), "cx")
    model.add_all_qubit_quantum_error(noise.thermal_relaxation_error(50, 70, 5), ["ry", "measure"])
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.2, 0.8]])
    return shots(backend(noise_model=model, **options).run(chain(), memory=True).result())


def dynamic(**options):
    circuit = chain()
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.reset(0)
    circuit.measure([0, 1], [0, 1])
    return shots(backend(**options).run(circuit, memory=True).result())


def sweep(**options):
    angle = Parameter("angle")
    binds = [{angle: [0.2, 0.9]}]
    job = backend(**options).run(chain(2 * angle), parameter_binds=binds, memory=True)
    return shots(job.result())


def mpdo(**options):
    circuits = [chain(), chain(1.9)]
    return shots(backend(method="mpdo", **options).run(circuits, memory=True).result())


def saves(**options):
    """The second amplitude, 1e-7, is lost at a threshold of 1e-12."""
    import qiskit_aer  # noqa: F401

    circuit = QuantumCircuit(3)
    circuit.ry(2e-7, 0)
    circuit.cx(0, 1)
    circuit.append(bit_flip(0.3), [2])
    circuit.save_amplitudes_squared([0, 3])
    data = backend(noise_model=None, **options).run(circuit).result().data()
    return np.sqrt(data["amplitudes_squared"]).round(12).tolist()


def opaque(**options):
    circuit = QuantumCircuit(1)
    circuit.append(Opaque([[0, 1], [1, 0]]), [0])
    circuit.measure_all()
    return shots(backend(noise_model=None, **options).run(circuit, memory=True).result())


def sampler(**options):
    pub = (chain(Parameter("angle")), [[0.4], [2.0]])
    return NumuSampler(backend(**options)).run([pub]).result()[0].data.c.get_bitstrings()


def estimator(precision=0.03, **options):
    terms = {"IIZ": 0.5, "ZZI": 1}  # sorted, as Qiskit does by itself from 2.1 on
    pub = (chain(Parameter("angle"), measure=False), terms, [[0.4], [2.0]])
    (result,) = NumuEstimator(backend(**options)).run([pub], precision=precision).result()
    counts = [entry["trajectories"] for entry in result.metadata["simulator_metadata"]]
    return [result.data.evs.round(12).tolist(), counts]


def default_estimator(**options):
    return estimator(None, **options)


CALLS = [
    joint_readout,
    aer_noise,
    dynamic,
    sweep,
    mpdo,
    saves,
    opaque,
    sampler,
    estimator,
    default_estimator,
]

if __name__ == "__main__":
    from qiskit_numu.execution import sizing

    def two_batches(sizer, left, *_):
        """Split each round, so that a test can drop a part of it."""
        return left if sizer.single or left <= 20 else left - 20

    sizing.Sizer.size = two_batches
    FOLDER.mkdir(exist_ok=True)
    results = {}
    for call in CALLS:
        path = FOLDER / f"{call.__name__}.checkpoint"
        path.unlink(missing_ok=True)
        with ThreadPoolExecutor(1) as executor:
            results[call.__name__] = call(checkpoint=path, executor=executor)
    (FOLDER / "results.json").write_text(json.dumps(results) + "\n")
