"""Time a 30-qubit, 16-layer brickwork beside quimb (no noise) and MQT YAQS (damping).

python -m tests.benchmarks.against_peers
"""

import math
import warnings

import numpy as np

from qiskit_numu import NumuBackend
from tests.benchmarks import workloads
from tests.benchmarks.timing import describe_machine, median_seconds

WIDTH, DEPTH, THRESHOLD, DAMPING, TRAJECTORIES = 30, 16, 1e-10, 0.28, 8
SITE = WIDTH // 2
Z = "I" * (WIDTH - 1 - SITE) + "Z" + "I" * SITE


def run_numu(circuit, cap, **options):
    settings = {"max_bond_dimension": cap, "truncation_threshold": THRESHOLD, **options}
    return NumuBackend().run(circuit, observables=Z, **settings).result()


def run_quimb(circuit, cap):
    import quimb
    from quimb.tensor import CircuitMPS

    state = CircuitMPS(WIDTH, max_bond=cap, cutoff=THRESHOLD)
    for instruction in circuit:
        if instruction.name == "unitary":
            qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
            state.apply_gate_raw(instruction.matrix, qubits[::-1])
    return state.fidelity_estimate(), state.local_expectation(quimb.pauli("Z"), SITE).real


def run_yaqs(circuit, cap, seed):
    from mqt import yaqs

    strength = -math.log(1 - DAMPING)
    processes = [{"name": "lowering", "sites": [q], "strength": strength} for q in range(WIDTH)]
    parameters = yaqs.DigitalSimParams(
        observables=[yaqs.Observable("z", SITE)],
        num_traj=TRAJECTORIES,
        max_bond_dim=cap,
        svd_threshold=THRESHOLD,
        random_seed=seed,
    )
    simulator = yaqs.Simulator(show_progress=False)
    result = simulator.run(yaqs.State(WIDTH), circuit, parameters, yaqs.NoiseModel(processes))
    return np.ravel(result.trajectories[0]).real


def main():
    warnings.filterwarnings("ignore", message=".*fidelity")
    print(describe_machine("quimb", "mqt.yaqs"), end="\n\n")
    clean = workloads.brickwork(WIDTH, DEPTH, None)
    noisy = workloads.brickwork(WIDTH, DEPTH, workloads.amplitude_damping(DAMPING))
    print("| Peer | Cap | Peer (s) | qiskit-numu (s) | Times faster | Peer's result | Ours |")
    print("|---|--:|--:|--:|--:|---|---|")
    for cap in (32, 128):
        (fidelity, _), result = run_quimb(clean, cap), run_numu(clean, cap)
        theirs = median_seconds(lambda _, cap=cap: run_quimb(clean, cap))
        ours = median_seconds(lambda _, cap=cap: run_numu(clean, cap))
        found = (
            f"fidelity {fidelity:.3f} | fidelity {result.get_truncation().fidelity_estimate:.3f}"
        )
        print(f"| quimb | {cap} | {theirs:.3g} | {ours:.3g} | {theirs / ours:.1f} | {found} |")
    cap, samples = 32, []
    run_yaqs(clean, 2, 0)
    theirs = median_seconds(lambda k: samples.append(run_yaqs(clean, cap, 100 + k)), least=1)
    values, z = run_numu(noisy, cap, shots=64).get_expectation_values(), np.ravel(samples)
    ours = median_seconds(lambda k: run_numu(noisy, cap, shots=TRAJECTORIES, seed_simulator=k))
    found = f"⟨Z⟩ = {z.mean():.2f} ± {z.std(ddof=1) / math.sqrt(len(z)):.2f}"
    found += f" | ⟨Z⟩ = {values.mean[0]:.2f} ± {values.stderr[0]:.2f}"
    print(f"| MQT YAQS | {cap} | {theirs:.3g} | {ours:.3g} | {theirs / ours:.0f} | {found} |")


if __name__ == "__main__":
    main()
