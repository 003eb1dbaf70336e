"""Small devices and circuits, and a density matrix for each of the runtime's own randomisations."""

import functools
import warnings

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import InstructionProperties, PassManager, QubitProperties
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import EstimatorOptions
from qiskit_ibm_runtime.executor_estimator.prepare import prepare
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample

from qiskit_numu.runtime import Estimator

LINE = [[0, 1], [1, 0], [1, 2], [2, 1]]


@functools.cache
def device(basis=("cz", "rz", "sx", "x")):
    """Three qubits with strong noise of every kind, so that a lost one shows."""
    chip = GenericBackendV2(3, list(basis), coupling_map=LINE, dt=1e-9, control_flow=True, seed=1)
    lifetimes = [(30e-6, 8e-6), (20e-6, 30e-6), (25e-6, 15e-6)]
    chip.target.qubit_properties = [QubitProperties(t1, t2) for t1, t2 in lifetimes]
    for name in {*basis, "measure"} - {"rz"}:
        for qubits in chip.target[name]:
            own = {"measure": (1000e-9, 0.03), "sx": (40e-9, 0.004), "x": (40e-9, 0.004)}
            duration, error = own.get(name, (400e-9, 0.03))
            known = InstructionProperties(duration, error * (1 + qubits[0] / 4))
            if name == "measure":
                known.prob_meas1_prep0, known.prob_meas0_prep1 = (
                    known.error / 3,
                    known.error * 5 / 3,
                )
            chip.target.update_instruction_properties(name, qubits, known)
    return chip


def entangler(angle=0.7, chip=None, **more):
    circuit = QuantumCircuit(3)
    circuit.ry(angle, 0)
    circuit.rx(0.4, 2)
    circuit.cx(0, 1)
    circuit.ry(0.3, 1)
    circuit.cx(1, 2)
    circuit.rz(0.5, 1)
    circuit.cx(0, 1)
    circuit.rx(angle / 2, 0)
    arguments = {"initial_layout": [0, 1, 2], "optimization_level": 1, "seed_transpiler": 1}
    return transpile(circuit, chip or device(), **arguments, **more)


def estimate(mode, circuit, observables, *values, **options):
    return Estimator(mode, options).run([(circuit, observables, *values)]).result()[0]


def sparse_noise(layer, rate=0.01):
    """A map with generators on each qubit, on neighbours, and if it can on three qubits."""
    width = len(layer.qubits)
    terms = [("XYZ"[qubit], [qubit], rate * (1 + qubit)) for qubit in range(width)]
    terms += [("XY", [qubit, qubit + 1], rate / 2) for qubit in range(width - 1)]
    terms += [("XZX", [0, 1, 2], rate)] * (width > 2)
    return PauliLindbladMap.from_sparse_list(terms, width)


def by_density_matrices(chip, circuit, label, options, count=250, model=None):
    """The mean and standard error of a Pauli in each item of the runtime's program, before TREX.

    Aer gives the exact probabilities of each randomisation. Each misreading is applied by formula.
    """
    options = EstimatorOptions(**options)
    options.twirling.update(num_randomizations=count)
    program, _ = prepare([(circuit, label)], options, backend=chip)
    model = model or NoiseModel.from_backend(chip)
    aer, found = AerSimulator(method="density_matrix", noise_model=model), []
    for item in program.items:
        drawn = broadcast_sample(
            item.samplex, item.samplex_arguments, item.shape, np.random.default_rng(1)
        )
        template, values = item.circuit.copy_empty_like(), drawn["parameter_values"]
        measured = set()
        alap = PassManager([ALAPScheduleAnalysis(target=chip.target), PadDelay(target=chip.target)])
        with warnings.catch_warnings(action="ignore"):  # Qiskit rounds durations to whole dt
            scheduled = alap.run(item.circuit)
        for instruction in scheduled.data:
            if instruction.name == "measure":
                measured.update(instruction.qubits)
            elif measured.isdisjoint(instruction.qubits):
                template.append(instruction)
        template.save_probabilities()
        rows = values.reshape(-1, values.shape[-1]).astype(float)
        result = aer.run(
            template, parameter_binds=[dict(zip(template.parameters, rows.T, strict=True))]
        )
        chances = np.array([each.data.probabilities for each in result.result().results])
        flips = drawn.get("measurement_flips._meas")
        means = [
            row
            @ _readings(model, label, flips if flips is None else flips.reshape(len(rows), -1)[k])
            for k, row in enumerate(chances)
        ]
        found.append((np.mean(means), np.std(means) / len(means) ** 0.5))
    return np.array(found).T


def _readings(model, label, flips):
    """The mean reading of a Pauli for each true outcome. A twirl's two flips are averaged here."""
    factors = []
    for qubit, letter in reversed(list(enumerate(reversed(label)))):
        error = model._local_readout_errors.get((qubit,))
        reading = np.array([1.0, -1.0])
        reading = reading if error is None else error.probabilities @ reading
        if flips is not None:
            reading = (reading - reading[::-1]) / 2 * (-1) ** int(flips[qubit])
        factors.append(np.ones(2) if letter == "I" else reading)
    return functools.reduce(np.kron, factors)
