"""How each tool runs a job.

A tool is a function from a job to `run(seed)`, and only `run` is timed. So our own reading of the
circuit counts, and the translation for a tool outside Qiskit does not. `run` returns an `Estimate`,
or counts, or the bits as an array [shot, clbit].
"""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Pauli
from qiskit.synthesis import two_qubit_cnot_decompose
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2
from threadpoolctl import threadpool_limits

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler
from tests.benchmarks.comparisons.translation import (
    decomposed,
    gate_noise,
    instructions,
    twist_and_rate,
)

# The smallest string that ppvm keeps, relative to a term. Among steps of √10 it is the largest at
# which the error settles below 1e-3, or else the last that takes only some seconds.
PPVM_CUTOFFS = {
    "utility_magnetisation": 1e-3,
    "utility_noisy": 1e-4,
    "long_chain": 1e-4,
    "square_lattice": 3e-6,
    "paper_circuit": 3e-4,
    "maxcut_energy": 3e-3,
    "small_vqe": 1e-4,
}


class Estimate(NamedTuple):
    value: float
    std: float = 0.0  # as the tool reports it
    fidelity: float | None = None


def sampling(backend, job):
    def run(seed):
        options = {"shots": job.shots, "seed_simulator": seed, **job.options}
        return backend.run(job.circuit, **options).result().get_counts()

    return run


def numu(job, **options):
    backend = NumuBackend(noise_model=job.noise_model, **options)
    if job.observable is None:
        return sampling(backend, job)

    def run(seed):
        settings = {"shots": job.shots, "seed_simulator": seed, **job.options}
        result = backend.run(job.circuit, observables=job.observable, **settings).result()
        values, fidelity = (
            result.get_expectation_values(),
            result.get_truncation().fidelity_estimate,
        )
        return Estimate(values.mean[0], np.nan_to_num(values.stderr[0]), fidelity)

    return run


def numu_estimator(job):
    estimator = NumuEstimator(NumuBackend(noise_model=job.noise_model))

    def run(_):
        (pub,) = estimator.run([(job.circuit, job.observable)], precision=job.precision).result()
        return Estimate(float(pub.data.evs), float(pub.data.stds))

    return run


def numu_sampler(job):
    backend, pub = NumuBackend(noise_model=job.noise_model), (job.circuit, job.parameter_values)

    def run(seed):
        result = NumuSampler(backend, seed=seed).run([pub], shots=job.shots).result()[0]
        return result.join_data()

    return run


def bindings(estimator, job):
    """The mean value over all of a job's bindings."""

    def run(_):
        (pub,) = estimator.run([(job.circuit, job.observable, job.parameter_values)]).result()
        return Estimate(float(pub.data.evs.mean()))

    return run


def numu_bindings(job):
    return bindings(NumuEstimator(NumuBackend(noise_model=job.noise_model)), job)


def numu_gradient(job):
    """The sum of the gradient's entries."""
    estimator = NumuEstimator(NumuBackend(noise_model=job.noise_model))
    objective = estimator.objective(job.circuit, job.observable, 1e-4)
    return lambda _: Estimate(objective.value_and_gradient(job.parameter_values[0])[1].sum(), 1e-3)


def exact_aer(job):
    options = {"noise_model": job.noise_model, "method": "density_matrix"}
    return EstimatorV2(options={"backend_options": options})


def aer_bindings(job):
    return bindings(exact_aer(job), job)


def aer_shifts(job):
    """Each parameter of these jobs is the angle of one rotation."""
    shifts = np.pi / 2 * np.eye(job.circuit.num_parameters)
    pub = job.circuit, job.observable, job.parameter_values[0] + [shifts, -shifts]
    return lambda _: Estimate([0.5, -0.5] @ exact_aer(job).run([pub]).result()[0].data.evs.sum(1))


def clifft(job):
    """With its scheduling pass. Compiling is counted, as is reading the circuit for us."""
    import clifft

    lines, names = [], {"measure": "M", "reset": "R", "sx": "SQRT_X", "id": "I", "ry": "R_Y"}
    names |= {"sxdg": "SQRT_X_DAG", "sdg": "S_DAG"}
    errors = {
        name: twist_and_rate(e) for name, e in job.noise_model._default_quantum_errors.items()
    }
    for gate, qubits in instructions(job.circuit):  # the clbits are written in order
        targets, angles = " ".join(map(str, qubits)), [f"({p / np.pi})" for p in gate.params]
        lines.append(f"{names.get(gate.name, gate.name.upper())}{''.join(angles)} {targets}")
        if gate.name in errors:
            twist, rate = errors[gate.name]
            lines += [f"R_Z({twist / np.pi}) {targets}"] * bool(abs(twist) > 1e-12)
            lines.append(f"DEPOLARIZE2({rate}) {targets}")

    def run(seed):
        passes = clifft.default_hir_pass_manager()
        passes.add(clifft.ActiveWidthSchedulePass())
        program = clifft.compile("\n".join(lines), hir_passes=passes)
        return clifft.sample(program, job.shots, seed=seed, threads="auto").measurements

    return run


def aer(job, **options):
    options["noise_model"] = job.noise_model
    if job.observable is None:
        return sampling(AerSimulator(**options), job)
    estimator = EstimatorV2(options={"backend_options": options})
    pubs = [(job.circuit, job.observable)]
    return lambda _: Estimate(float(estimator.run(pubs).result()[0].data.evs))


def stim(job):
    import stim

    lines, noise = [], gate_noise(job)
    for gate, qubits in instructions(job.circuit):  # the clbits are written in order
        targets = " ".join(map(str, qubits))
        lines.append(f"{ {'measure': 'M', 'reset': 'R'}.get(gate.name, gate.name) } {targets}")
        if len(qubits) == 2:
            lines.append(f"DEPOLARIZE2({noise.pauli}) {targets}")
    circuit = stim.Circuit("\n".join(lines))
    return lambda seed: circuit.compile_sampler(seed=seed).sample(job.shots)


def qsim(job, threads):
    import cirq
    import qsimcirq

    line, noise, parts = cirq.LineQubit.range(job.circuit.num_qubits), gate_noise(job), []
    error, decay = cirq.depolarize(noise.pauli, 2), cirq.KrausChannel(noise.relaxation.kraus())
    for gate, qubits in instructions(job.circuit.remove_final_measurements(inplace=False)):
        on = [line[qubit] for qubit in qubits]
        if gate.name == "cx":
            parts += [cirq.CNOT(*on), error.on(*on), *decay.on_each(on)]
        else:
            parts.append(cirq.MatrixGate(gate.to_matrix()).on(*on))
    circuit = cirq.Circuit(parts, cirq.measure(*line, key="all"))
    fused = 2 if len(line) < 16 else 3  # the fastest of 2, 3 and 4
    options = qsimcirq.QSimOptions(max_fused_gate_size=fused, cpu_threads=threads)
    simulator = qsimcirq.QSimSimulator(options, seed=1, circuit_memoization_size=1)
    simulator.run(circuit, repetitions=1)  # translates the circuit, and keeps that
    return lambda _: simulator.run(circuit, repetitions=job.shots).measurements["all"]


def maestro(job):
    """Its MPS method. Every shot gets its own errors, as with the other tools."""
    import maestro

    circuit, model, noise = maestro.circuits.QuantumCircuit(), maestro.NoiseModel(), gate_noise(job)
    for gate, qubits in decomposed(job.circuit, two_qubit_cnot_decompose):
        if gate.name == "rzz":  # as one two-qubit gate, so that the noise follows it once
            circuit.cp(*qubits, -2 * gate.params[0])
            for qubit in qubits:
                circuit.rz(qubit, gate.params[0])
        elif gate.name != "measure":
            getattr(circuit, gate.name)(*qubits, *gate.params)
        if len(qubits) == 2:
            model.set_2q_depolarizing(*qubits, noise.pauli)
    circuit.measure_all()

    def run(seed):
        config = maestro.SimulatorConfig(
            simulation_type=maestro.SimulationType.MatrixProductState,
            max_bond_dimension=job.cap,
            singular_value_threshold=job.threshold,
            seed=seed,
        )
        if noise.pauli:
            result = circuit.full_noise_execute(model, config, job.shots, job.shots, seed)
        else:
            result = circuit.execute(config, shots=job.shots)
        return {key[::-1]: count for key, count in result["counts"].items()}

    return run


def _ppvm_calls(job):
    """The calls on a `PauliSum` as (name, qubits, arguments), in the order of the circuit."""
    noise = gate_noise(job)
    for gate, qubits in decomposed(job.circuit):
        if gate.name == "kraus":  # amplitude damping
            yield "amplitude_damping", qubits, {"gamma": abs(gate.params[1][0, 1]) ** 2}
            continue
        angle = {"theta": gate.params[0]} if gate.params else {}
        yield gate.name.replace("cx", "cnot"), qubits, angle
        if len(qubits) == 2 and noise.pauli:
            yield "depolarize2", qubits, {"p": noise.pauli, "truncate": False}
        for qubit in qubits if len(qubits) == 2 and noise.relaxation else ():
            yield "amplitude_damping", [qubit], {"gamma": noise.relaxation.damping}
            yield "z_error", [qubit], {"p": noise.relaxation.flip, "truncate": False}


def _light_cone(calls, qubits):
    """The calls that can reach some qubits, last first."""
    reached = set(qubits)
    for name, targets, arguments in reversed(calls):
        if reached.intersection(targets):
            reached.update(targets)
            yield name, targets, arguments


def ppvm(job):
    """Pauli strings, in the light cone of each term, or of the whole sum where that is faster."""
    from ppvm import PauliSum

    calls, terms, sums = list(_ppvm_calls(job)), job.observable.to_sparse_list(), []
    for group in [[term] for term in terms] if job.name != "small_vqe" else [terms]:
        strings = [("".join(map("{}{}".format, *term[:2])), term[2].real) for term in group]
        support = [qubit for _, qubits, _ in group for qubit in qubits]
        sums.append((strings, list(_light_cone(calls, support))))
    least = PPVM_CUTOFFS[job.name] * abs(job.observable.coeffs).max()

    def value(strings, cone):
        observable = PauliSum.new(job.circuit.num_qubits, strings, min_abs_coeff=least)
        for name, qubits, arguments in cone:
            getattr(observable, name)(*qubits, **arguments)
        return observable.overlap_with_zero()

    return lambda _: Estimate(sum(value(*each) for each in sums))


def _quimb_gates(job):
    from quimb.tensor import Gate

    threadpool_limits(1)  # for the rest of its process: it is up to three times faster so
    return [Gate.from_raw(gate.to_matrix(), on[::-1]) for gate, on in instructions(job.circuit)]


def _quimb_value(state, job):
    """For an observable whose terms are each on one qubit."""
    return sum(
        (factor * state.local_expectation(Pauli(letter).to_matrix(), qubit)).real
        for letter, (qubit,), factor in job.observable.to_sparse_list()
    )


def quimb_peps(job):
    from quimb.tensor import CircuitPEPSSimpleUpdate

    gates = _quimb_gates(job)

    def run(_):
        state = CircuitPEPSSimpleUpdate(gates=gates, max_bond=16)
        state.apply_gates(gates)
        return Estimate(_quimb_value(state, job))

    return run


def quimb_mps(job):
    from quimb.tensor import CircuitMPS

    gates = _quimb_gates(job)

    def run(_):
        state = CircuitMPS(job.circuit.num_qubits, max_bond=job.cap, cutoff=job.threshold)
        state.apply_gates(gates)
        fidelity = state.fidelity_estimate()
        return Estimate(_quimb_value(state, job) / fidelity, fidelity=fidelity)

    return run


def yaqs(job):
    """It damps the qubits of each gate, so it spares an end qubit that a layer leaves idle."""
    from mqt import yaqs

    circuit, width = job.circuit.copy_empty_like(), job.circuit.num_qubits
    for gate, qubits in instructions(job.circuit):
        if gate.name == "kraus":
            strength = -math.log(1 - abs(gate.params[1][0, 1]) ** 2)
        else:
            circuit.append(gate, qubits)
    noise = [{"name": "lowering", "sites": [q], "strength": strength} for q in range(width)]
    ((_, (site,), _),) = job.observable.to_sparse_list()

    def run(seed):
        parameters = yaqs.DigitalSimParams(
            observables=[yaqs.Observable("z", site)],
            num_traj=job.shots,
            max_bond_dim=job.cap,
            svd_threshold=job.threshold,
            random_seed=seed,
        )
        simulator = yaqs.Simulator(show_progress=False)
        result = simulator.run(yaqs.State(width), circuit, parameters, yaqs.NoiseModel(noise))
        values = np.ravel(result.trajectories[0]).real
        return Estimate(values.mean(), values.std(ddof=1) / math.sqrt(len(values)))

    return run


class Tool(NamedTuple):
    package: str  # as pip knows it
    prepare: Callable
    compiles: bool = False  # its first run does, and is not counted
    can_be_stopped: bool = True  # at the time limit


def ours(prepare=numu, **options):
    return Tool("qiskit-numu", partial(prepare, **options), compiles=True, can_be_stopped=False)


TOOLS = {
    "estimator": ours(numu_estimator),
    "sampler": ours(numu_sampler),
    "bindings": ours(numu_bindings),
    "gradient": ours(numu_gradient),
    "automatic": ours(method="automatic"),
    "trajectory": ours(),
    "mpdo": ours(method="mpdo"),
    "stabilizer": ours(method="stabilizer"),
    "single": ours(method="statevector", precision="single"),
    "single_one_thread": ours(method="statevector", precision="single", max_workers=1),
    "aer": Tool("qiskit-aer", aer),
    # Without a memory limit this large, Aer refuses one job and returns nothing for another.
    "aer_mps": Tool("qiskit-aer", partial(aer, method="matrix_product_state", max_memory_mb=10**9)),
    "aer_density": Tool("qiskit-aer", partial(aer, method="density_matrix")),
    "aer_bindings": Tool("qiskit-aer", aer_bindings),
    "aer_shifts": Tool("qiskit-aer", aer_shifts),
    "clifft": Tool("clifft", clifft),
    "stim": Tool("stim", stim),
    "qsim": Tool("qsimcirq", partial(qsim, threads=os.cpu_count())),
    "qsim_one_thread": Tool("qsimcirq", partial(qsim, threads=1)),
    "maestro": Tool("qoro-maestro", maestro),
    "ppvm": Tool("bloqade-ppvm", ppvm),
    "quimb_peps": Tool("quimb", quimb_peps, compiles=True),
    "quimb_mps": Tool("quimb", quimb_mps, compiles=True),
    "yaqs": Tool("mqt.yaqs", yaqs, can_be_stopped=False),  # it has processes of its own
}
