"""The method "stabilizer" beside Aer, on each of its paths: python -m tests.benchmarks.stabilizer

Times run from the circuit to the counts. The last column is our own forecast of the sampling.
"""

from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator, noise

from qiskit_numu import NumuBackend, NumuSampler
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.methods.experiment import Experiment, Settings, Source
from qiskit_numu.methods.registry import METHODS
from tests.benchmarks.real_jobs import RealJob, depolarizing, on_gate, surface_code, surface_pauli
from tests.benchmarks.timing import describe_machine, median_seconds


def surface_reset():
    error = noise.reset_error(0.005)
    return RealJob(surface_code(5, 5), on_gate(error.tensor(error), "cx"), shots=1000)


def feed_forward(gate, width):
    """A line of qubits, in which each outcome decides on a gate on the next qubit."""
    circuit = QuantumCircuit(width, width)
    for qubit in range(width - 1):
        circuit.h(qubit + 1)
        circuit.cx(qubit + 1, qubit)
        circuit.measure(qubit, qubit)
        with circuit.if_test((circuit.clbits[qubit], 1)):
            getattr(circuit, gate)(qubit + 1)
    circuit.measure(width - 1, width - 1)
    return RealJob(circuit, depolarizing(0.01, "cx"), shots=2000)


def forecast_seconds(job):
    source = Source(job.circuit, lower(job.circuit, job.noise_model), Settings(), True)
    forecast = METHODS["stabilizer"].forecast(Experiment(source, job.shots, job.shots))["none"]
    return forecast.setup + job.shots * (forecast.seconds + forecast.shot)


def compare(name, job, aer_method):
    aer = AerSimulator(method=aer_method, noise_model=job.noise_model)
    backend = NumuBackend(method="stabilizer", noise_model=job.noise_model)

    def counts(simulator):
        return lambda _: simulator.run(job.circuit, shots=job.shots).result().get_counts()

    def sample(_):
        return NumuSampler(backend).run([job.circuit], shots=job.shots).result()

    sample(0)
    theirs = median_seconds(counts(aer), budget=0.5, least=1)
    ours = [median_seconds(function, budget=0.5) for function in (counts(backend), sample)]
    cells = [f"{1e3 * seconds:.1f} ms ({theirs / seconds:.0f}×)" for seconds in ours]
    print(f"| {name} | {1e3 * theirs:.0f} ms | {' | '.join(cells)} | ", end="")
    print(f"{1e3 * forecast_seconds(job):.1f} ms |")


def main():
    print(describe_machine("qiskit-aer", "stim"))
    print("| Job | Aer | backend.run | NumuSampler | Forecast |\n|---|--:|--:|--:|--:|")
    compare("surface_pauli", surface_pauli(), "automatic")
    compare("surface_reset", surface_reset(), "stabilizer")
    for gate, width in [("x", 10), ("h", 10), ("h", 30)]:
        compare(f"conditional {gate}, {width} qubits", feed_forward(gate, width), "stabilizer")


if __name__ == "__main__":
    main()
