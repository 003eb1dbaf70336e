"""Times deep noisy circuits, untuned, by hand and in other tools, and then the MPDO's gate.

Each measurement has a process of its own, so that its memory is known and a peer can be stopped.
"""

import multiprocessing
import statistics
import time
import warnings
from functools import partial

import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import PTM, Kraus, SuperOp
from qiskit_aer import AerSimulator

from qiskit_numu import NumuBackend, NumuEstimator, NumuSampler
from tests.benchmarks.comparisons.measuring import TIME_LIMIT
from tests.benchmarks.comparisons.translation import instructions
from tests.benchmarks.deep_jobs import JOBS, DeepJob, capped
from tests.benchmarks.timing import describe_machine, peak_megabytes
from tests.benchmarks.workloads import amplitude_damping, brickwork, truncation

GATE_WIDTH, GATE_DEPTH = 24, 20


def ours(job, is_tuned):
    """The run returns the method, the largest bond and the truncation error that was reported."""
    options = job.by_hand if is_tuned else {}
    backend = NumuBackend(noise_model=job.noise_model, seed_simulator=1, **options)
    measured = job.circuit.measure_all(inplace=False)

    def run():
        if job.observables:
            pub = job.circuit, job.observables, None, job.precision
            result = NumuEstimator(backend).run([pub]).result()[0]
        else:
            result = NumuSampler(backend).run([measured], shots=job.shots).result()[0]
        (found,) = result.metadata["simulator_metadata"]
        error = result.data.stds.max() if job.observables else found["counts_error"]
        return f"{found['method']} {found['max_bond_dimension']}, {error:.1g}"

    run()  # compiles
    return run


def aer_mps(job):
    """Its trajectories, at the cap that we are given by hand. It samples in place of values."""
    options = truncation(job.by_hand["max_bond_dimension"], job.by_hand["truncation_threshold"])
    backend = AerSimulator(method="matrix_product_state", max_memory_mb=-1, **options)
    circuit = job.circuit.measure_all(inplace=False)
    for place, each in enumerate(circuit.data):
        if each.name == "xx_plus_yy":  # which Aer lacks
            circuit.data[place] = each.replace(operation=UnitaryGate(each.operation.to_matrix()))

    def run():
        result = backend.run(circuit, shots=job.shots, noise_model=job.noise_model).result()
        if not result.success:
            raise SystemExit(result.status)
        return "sampled"

    return run


def _transfers(job):
    """The real transfer matrix of each gate with its noise, for quimb's order of the sites."""
    errors = job.noise_model._default_quantum_errors if job.noise_model else {}
    for gate, qubits in instructions(job.circuit):
        channel = SuperOp(Kraus(gate.params) if gate.name == "kraus" else gate)
        if gate.name in errors:
            channel = channel.compose(errors[gate.name].to_quantumchannel())
        yield PTM(channel).data.real, qubits[::-1]


def quimb_mpdo(job):
    """The density operator as an MPS in the Pauli basis. It is evolved, but not sampled."""
    import quimb.tensor as qtn
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)  # it is faster so
    width, gates = job.circuit.num_qubits, []
    waiting = [np.eye(4)] * width  # one-qubit maps join the next gate, which spares quimb a sweep
    for matrix, qubits in _transfers(job):
        if len(qubits) == 1:
            waiting[qubits[0]] = matrix @ waiting[qubits[0]]
        else:
            gates.append((matrix @ np.kron(*(waiting[q] for q in qubits)), qubits))
            waiting[qubits[0]] = waiting[qubits[1]] = np.eye(4)
    limits = {"max_bond": job.by_hand["max_bond_dimension"], "cutoff_mode": "rsum2"}
    limits["cutoff"] = job.by_hand["truncation_threshold"]

    def run():
        state, info = qtn.MPS_product_state([np.array([1.0, 0, 0, 1])] * width), {}
        for matrix, qubits in gates:
            state.gate_with_auto_swap_(matrix, qubits, info=info, **limits)
        return "evolved"

    return run


def gate_job(cap):
    """Under weak noise, nearly every gate meets bonds that are at the cap."""
    circuit = brickwork(GATE_WIDTH, GATE_DEPTH, amplitude_damping(0.02))
    return DeepJob(circuit, capped("mpdo", cap), shots=1)


def _serve(pipe, make, prepare, repeats):
    warnings.simplefilter("ignore")
    run, times = prepare(make()), []
    pipe.send(None)
    for _ in range(repeats):
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    megabytes = peak_megabytes()
    pipe.send(f"{statistics.median(times):.2g} s ({answer}; {megabytes:.0f} MB)")


def measure(make, prepare, repeats=1):
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    process = context.Process(target=_serve, args=(there, make, prepare, repeats))
    process.start()
    there.close()
    try:
        here.recv()
        return here.recv() if here.poll(repeats * TIME_LIMIT) else f">{TIME_LIMIT} s"
    except EOFError:
        return "fails"
    finally:
        process.kill()
        process.join()


def main():
    print(describe_machine(), "\n\n| Job | Untuned | By hand | Aer's MPS | quimb |")
    for make in JOBS:
        cells = [measure(make, partial(ours, is_tuned=each), 3) for each in (False, True)]
        cells += [measure(make, peer) for peer in (aer_mps, quimb_mpdo)]
        print("|", " | ".join([make.__name__, *cells]), "|", flush=True)
    print("\n| Cap | mpdo | quimb |")
    for cap in (16, 32, 64, 128):
        tools = partial(ours, is_tuned=True), quimb_mpdo
        cells = (measure(partial(gate_job, cap), tool) for tool in tools)
        print("|", " | ".join([str(cap), *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
