"""Random jobs for every method, of the sizes and shapes that strain a kernel's working memory.

    QISKIT_NUMU_CHECK_BOUNDS=1 python -m tests.fuzzing --minutes 30 --first-seed 1000

A job passes if it gives finite results, is refused with a reason, or is still running when its time
is up. With bounds checked, any access outside an array fails it.

With `--tableaus`, all jobs go to the tableau sampler of "stabilizer", on up to 4,097 qubits, and
Stim must be able to follow their shots.
"""

import argparse
import itertools
import time
import traceback
import warnings
from collections import Counter

import numpy as np
import rustworkx
import stim
from qiskit import QuantumCircuit
from qiskit.circuit.library import (
    DiagonalGate,
    HGate,
    PauliEvolutionGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import (
    Kraus,
    SparseObservable,
    SparsePauliOp,
    random_quantum_channel,
    random_unitary,
)
from qiskit_aer.library import SaveStabilizer

from qiskit_numu import NumuBackend, amplitude_damping, depolarizing, phase_flip

WIDEST = {
    "trajectory": 100,
    "mpdo": 60,
    "heisenberg": 100,
    "statevector": 22,
    "density_matrix": 11,
    "stabilizer": 100,
}
CAPS = (None, "auto", "auto", 1, 2, 3, 7, 16, 24, 47, 64, 100, 130, 200, 256, 400)
THRESHOLDS = (None, None, 0.0, 1e-20, 1e-13, 1e-8, 1e-5, 1e-3)
UNRAVELINGS = ("auto", "naive", "rotated", "numu", "projective", "geo", "lookahead")
STIM_NAMES = {"h": "H", "s": "S", "sdg": "S_DAG", "sx": "SQRT_X", "sxdg": "SQRT_X_DAG"}
STIM_NAMES |= {"x": "X", "y": "Y", "z": "Z", "cx": "CX", "cy": "CY", "cz": "CZ", "swap": "SWAP"}
CLIFFORDS = [get_standard_gate_name_mapping()[name] for name in STIM_NAMES]


def random_graph(width, rng):
    """A line, a grid, a few hubs joined to all, or a random graph from sparse to complete."""
    shape = rng.choice(["line", "grid", "hubs", "sparse", "dense"])
    pairs = list(itertools.combinations(range(width), 2))
    if shape == "grid" and width >= 6:
        rows = int(rng.integers(2, width**0.5 + 1))
        return list(rustworkx.generators.grid_graph(rows, width // rows).edge_list())
    if shape == "hubs":
        hubs = rng.integers(1, 4)
        return [pair for pair in pairs if pair[0] < hubs]
    if shape in ("sparse", "dense"):
        degree = rng.uniform(2, 6) if shape == "sparse" else rng.uniform(6, 30)
        return [pair for pair in pairs if rng.random() < degree / width] or pairs[:1]
    return list(itertools.pairwise(range(width)))


def _add_wide_gate(circuit, rng):
    kind = rng.choice(["matrix", "mcx", "evolution", "diagonal"])
    most = min({"matrix": 6, "diagonal": 8}.get(kind, 40), circuit.num_qubits)
    qubits = rng.permutation(circuit.num_qubits)[: rng.integers(2, most + 1)].tolist()
    if kind == "matrix":
        circuit.unitary(random_unitary(2 ** len(qubits), seed=rng), qubits)
    elif kind == "mcx":
        circuit.mcx(qubits[1:], qubits[0])
    elif kind == "evolution":
        string = SparsePauliOp("".join(rng.choice(list("XYZ"), len(qubits))))
        circuit.append(PauliEvolutionGate(string, rng.normal()), qubits)
    else:
        circuit.append(DiagonalGate(np.exp(1j * rng.normal(size=2 ** len(qubits)))), qubits)


def _channel(rng, is_clifford):
    rate = rng.choice([0.001, 0.02, 0.3])
    channels = [depolarizing(rate), phase_flip(rate), depolarizing(rate, 2)]
    channels.append(amplitude_damping(rate))
    if not is_clifford:
        size = 2 ** int(rng.integers(1, 4))
        generic = random_quantum_channel(size, rank=int(rng.integers(2, 6)), seed=rng)
        channels += [amplitude_damping(rate), Kraus(generic)]
    return channels[rng.integers(len(channels))].to_instruction()


def random_circuit(method, rng):
    """Layers of gates on a random graph, with noise, wide gates and feed-forward among them."""
    width, is_clifford = int(rng.integers(3, WIDEST[method] + 1)), method == "stabilizer"
    width = min(width, int(rng.choice([14, 30, 100])))
    edges, circuit = random_graph(width, rng), QuantumCircuit(width, width)
    style = "cx" if is_clifford else rng.choice(["rzz", "cx", "haar"])
    angle, channel = rng.choice([0.05, 0.4, 1.3]), _channel(rng, is_clifford)
    has_noise, has_wide, is_dynamic = rng.random(3) < (0.6, 0.3 * (not is_clifford), 0.25)
    for _ in range(int(rng.choice([1, 1, 2, 3, 8, 16 if len(edges) < width else 2]))):
        for qubit in range(width):
            angles = np.pi / 2 * rng.integers(4, size=3) if is_clifford else rng.normal(size=3)
            circuit.u(*angles, qubit)
        for k in rng.permutation(len(edges)):
            if style == "haar":
                circuit.unitary(random_unitary(4, seed=rng), edges[k])
            else:
                circuit.rzz(angle, *edges[k]) if style == "rzz" else circuit.cx(*edges[k])
        for _ in range(width // 2 * has_noise):
            circuit.append(channel, rng.permutation(width)[: channel.num_qubits].tolist())
        if has_wide:
            _add_wide_gate(circuit, rng)
        measured, other = rng.permutation(width)[:2].tolist()
        if is_dynamic:
            circuit.measure(measured, measured)
            circuit.reset(measured)
        if is_dynamic and method != "heisenberg":
            with circuit.if_test((measured, 1)):
                circuit.cx(other, measured)
        circuit.barrier()
    return circuit


def random_observable(width, rng):
    """One term or many, on one qubit or on all, with or without projectors."""
    terms, alphabet = [], list(rng.choice(["Z", "XYZ", "01+rZ"]))
    for _ in range(int(rng.choice([1, 1, 3, 20]))):
        qubits = rng.permutation(width)[: rng.choice([1, 2, 2, 5, width])].tolist()
        terms.append(("".join(rng.choice(alphabet, len(qubits))), qubits, rng.normal()))
    return SparseObservable.from_sparse_list(terms, width)


def random_job(seed):
    """A circuit, and the options to run it with. The methods take turns."""
    rng, method = np.random.default_rng(seed), list(WIDEST)[seed % len(WIDEST)]
    circuit = random_circuit(method, rng)

    def any_of(choices):
        return choices[rng.integers(len(choices))]

    options = {"method": method, "shots": any_of([1, 3, 40, 600]), "max_memory_mb": 3000}
    if method == "heisenberg" or rng.random() < 0.5:
        options["observables"] = random_observable(circuit.num_qubits, rng)
    if method != "heisenberg" and ("observables" not in options or rng.random() < 0.3):
        circuit.measure(circuit.qubits, circuit.clbits)
    if method in ("trajectory", "mpdo", "heisenberg"):
        options["max_bond_dimension"] = any_of(CAPS)
        options["truncation_threshold"] = any_of(THRESHOLDS)
        options["target_error"] = any_of([1e-2, 1e-4, 1e-9])
        options["qubit_order"] = any_of(["auto", "auto", "fixed"])
    if method in ("trajectory", "statevector"):
        options["unraveling"] = any_of(UNRAVELINGS if method == "trajectory" else UNRAVELINGS[:5])
    if method in ("statevector", "density_matrix"):
        options["precision"] = any_of(["double", "single"])
    if method != "stabilizer":
        options["entanglement_samples"] = any_of([0, 0, 2])
        options["snapshots"] = any_of(["final", "final", "layers"])
    return circuit, options | {"seed_simulator": seed}


def run_job(seed, seconds, max_workers=None):
    """Return "finished", "refused" or "stopped", or raise what went wrong."""
    circuit, options = random_job(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            job = NumuBackend().run(circuit, max_workers=max_workers, **options)
            result = job.result(timeout=seconds)
        except TimeoutError:
            job.cancel()
            return "stopped"
        except (ValueError, MemoryError, RuntimeError) as error:
            if not any(name in str(error) for name in ("method=", "max_bond_dimension", "max_mem")):
                raise
            return "refused"
    if "observables" in options:
        assert np.isfinite(result.get_expectation_values().mean).all()
    else:
        assert sum(result.get_counts().values()) == options["shots"]
    return "finished"


def _mixture(rng):
    """A channel that resets a qubit or applies H, either of which needs a tableau for each shot."""
    rate = rng.choice([0.001, 0.3, 1.0])
    branches = [np.diag([1, 0]), np.eye(2, k=1), HGate().to_matrix()]
    operators = [(1 - rate) ** 0.5 * np.eye(2), *((rate / 2) ** 0.5 * each for each in branches)]
    return Kraus(operators).to_instruction()


def _random_cliffords(width, rng):
    """Layers of gates between random qubits. If they are then undone, many outcomes are certain."""
    gates = []
    for _ in range(rng.choice([1, 2, 4, 12])):
        for pair in rng.permutation(width)[: width // 2 * 2].reshape(-1, 2).tolist():
            chosen = (CLIFFORDS[k] for k in rng.integers(len(CLIFFORDS), size=3))
            gates += [(gate, pair[: gate.num_qubits]) for gate in chosen]
    return gates + [(gate.inverse(), qubits) for gate, qubits in gates[::-1] * rng.integers(2)]


def tableau_circuit(rng, hides_outcomes):
    """Clifford gates with measurements, resets, mixtures and feed-forward among them.

    Unless it hides outcomes, a qubit is measured before each reset and around each mixture, so
    that a shot's bits tell all that happened.
    """
    width = int(64 * rng.choice([1, 2, 3, 4, 5, 8, 9, 16, 17, 32, 64]) + rng.integers(-1, 2))
    width = width if rng.random() < 0.6 else int(100 * 30 ** rng.random())
    gates, mixture, events = _random_cliffords(width, rng), _mixture(rng), rng.choice([2, 20, 150])
    places = set(rng.integers(len(gates), size=events).tolist())
    circuit, bits = QuantumCircuit(width, 2 * len(places) + 1), itertools.count()
    for place, (gate, qubits) in enumerate(gates):
        circuit.append(gate, qubits, copy=False)
        if place not in places:
            continue
        qubit, kind = qubits[0], rng.choice(["measure", "reset", "mixture", "if"])
        if not hides_outcomes or kind in ("measure", "if"):
            circuit.measure(qubit, bit := next(bits))
        if kind == "reset":
            circuit.reset(qubit)
        elif kind == "mixture":
            circuit.append(mixture, [qubit])
            circuit.measure(qubit, next(bits))
        elif kind == "if":
            with circuit.if_test((bit, 1)):
                circuit.h(rng.integers(width))
    circuit.h(0)  # with the condition below, no job can be drawn as Pauli frames
    circuit.measure(0, bit := next(bits))
    with circuit.if_test((bit, 1)):
        circuit.h(width - 1)
    circuit.s(range(width))  # so that the observables come after every measurement
    return circuit


def followed_by_stim(circuit, shot):
    """Stim's state when it is forced to a shot's outcomes. It raises if one is impossible."""
    state, mixed = stim.TableauSimulator(), set()
    state.set_num_qubits(circuit.num_qubits)
    values = {bit: value == "1" for bit, value in zip(circuit.clbits, shot[::-1], strict=True)}
    for each in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in each.qubits]
        if each.name == "kraus":
            mixed.update(qubits)
        elif each.name == "measure":
            if qubits[0] in mixed:  # it is in a product state, and may have either value
                mixed.remove(qubits[0])
                state.reset_x(*qubits)
            state.postselect_z(qubits, desired_value=values[each.clbits[0]])
        elif each.name == "reset":
            state.reset(*qubits)
        elif each.name == "if_else":
            state.h(*qubits * values[each.clbits[0]])
        elif each.name != "save_stabilizer":
            state.do(stim.CircuitInstruction(STIM_NAMES[each.name], qubits))
    return state


def run_tableau_job(seed, max_workers=None):
    """Return "checked" if Stim agrees with every shot, or "finished" if it cannot follow them."""
    rng = np.random.default_rng(seed)
    circuit = tableau_circuit(rng, hides_outcomes := rng.random() < 0.2)
    width, shots = circuit.num_qubits, int(rng.choice([1, 2, 5]))
    if has_save := width < 600 and rng.random() < 0.5:
        circuit.append(SaveStabilizer(width, pershot=True), circuit.qubits)
    options = {"method": "stabilizer", "shots": shots, "memory": True, "max_workers": max_workers}
    backend = NumuBackend(seed_simulator=seed, **options)
    strings = [stim.PauliString(rng.integers(1, 4, width).tolist())]
    if not hides_outcomes:  # a random string has the value 0, unlike the stabilizers of some shot
        shot = backend.run(circuit, shots=1).result().get_memory()[0]
        tableau = followed_by_stim(circuit, shot).current_inverse_tableau().inverse()
        strings += [tableau.z_output(k) * tableau.z_output(k - 1) for k in range(1, width, 37)]
    labels = [str(string)[:0:-1].replace("_", "I") for string in strings]
    result = backend.run(circuit, observables=labels).result()
    means = result.get_expectation_values().mean
    assert (abs(means) <= 1).all() and len(result.get_memory()) == shots
    if hides_outcomes:
        return "finished"
    states = [followed_by_stim(circuit, shot) for shot in result.get_memory()]
    values = [[each.peek_observable_expectation(s * s.sign) for s in strings] for each in states]
    np.testing.assert_allclose(means, np.mean(values, axis=0), atol=1e-12)
    for state, saved in zip(states, result.data()["stabilizer"], strict=True) if has_save else ():
        for label in saved.clifford.to_labels(mode="S"):
            assert state.peek_observable_expectation(stim.PauliString(label[0] + label[:0:-1])) == 1
    return "checked"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=30.0)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seconds-each", type=float, default=4.0)
    parser.add_argument("--max-workers", type=int)
    aim = parser.add_mutually_exclusive_group()
    aim.add_argument("--method", choices=list(WIDEST))
    aim.add_argument("--tableaus", action="store_true")
    arguments = parser.parse_args()
    deadline, endings = time.monotonic() + 60 * arguments.minutes, Counter()
    for seed in itertools.count(arguments.first_seed):
        method = "stabilizer" if arguments.tableaus else list(WIDEST)[seed % len(WIDEST)]
        if time.monotonic() > deadline:
            break
        if arguments.method not in (None, method):
            continue
        try:
            if arguments.tableaus:
                ending = run_tableau_job(seed, arguments.max_workers)
            else:
                ending = run_job(seed, arguments.seconds_each, arguments.max_workers)
            endings[method, ending] += 1
        except Exception:
            endings[method, "FAILED"] += 1
            print(f"Seed {seed} failed:", traceback.format_exc(limit=-2), flush=True)
    for (method, ending), count in sorted(endings.items()):
        print(f"{method:<16}{ending:<10}{count:>6}")
    return any(ending == "FAILED" for _, ending in endings)


if __name__ == "__main__":
    raise SystemExit(main())
