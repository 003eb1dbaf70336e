"""The records of single trajectories, against replays on Qiskit's own states."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    SparsePauliOp,
    StabilizerState,
    Statevector,
    entropy,
    partial_trace,
    random_clifford,
    random_unitary,
)

import qiskit_numu as numu
from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, brickwork_circuit

ALL = ["values", "jumps", "spectra", "states"]
UNRAVELINGS = ["naive", "rare", "projective", "rotated", "numu", "geo", "wootters", "lookahead"]
PAULIS = [Operator.from_label(each).data for each in "IXYZ"]


class Fourier(numu.Unraveling):
    def mixing(self, kraus, rho):
        return np.fft.fft(np.eye(len(kraus)), norm="ortho")


def damped(p=0.25):
    model = KrausNoiseModel()
    model.add_layer_noise(amplitude_damping(p))
    return model


def run(circuit, **options):
    options = {"shots": 6, "seed_simulator": 5} | options
    return NumuBackend().run(circuit, **options).result()


def vector(state):
    return state if isinstance(state, Statevector) else state.to_statevector()


def entropy_of(state, region):
    rest = [qubit for qubit in range(state.num_qubits) if qubit not in region]
    return entropy(partial_trace(state, rest)) if region else 0.0


def random_channel(rng, width, count):
    isometry = random_unitary(count << width, seed=rng).data[:, : 1 << width]
    return list(isometry.reshape(count, 1 << width, -1))


def odd_circuit(seed, width=6):
    """Layers of (qubits, Kraus operators), on distant qubits in any order, and their circuit."""
    rng, damping = np.random.default_rng(seed), amplitude_damping(0.3).data
    channels = [
        damping,
        numu.phase_flip(0.2).data,
        numu.thermal_relaxation(1.0, 1.5, 0.1).data,
        numu.depolarizing(0.4, 2).data,
        [0.8 * PAULIS[0], 0 * PAULIS[1], 0.6j * PAULIS[2]],
        [np.kron(a, b) for a in damping for b in numu.bit_flip(0.3).data],
        random_channel(rng, 2, 3),
        random_channel(rng, 3, 2),
    ]
    layers, circuit = [[] for _ in range(3)], QuantumCircuit(width)
    for layer in layers:
        for operators in [*channels, damping, damping]:
            pair = rng.choice(width, 2, replace=False).tolist()
            layer.append((pair, [random_unitary(4, seed=rng).data]))
            circuit.unitary(layer[-1][1][0], pair)
            size = len(operators[0]).bit_length() - 1
            qubits = pair[:size] if size < 3 else rng.choice(width, 3, replace=False).tolist()
            layer.append((qubits, operators))
            circuit.append(Kraus(operators), qubits)
        circuit.barrier()
    return layers, circuit


def replay(layers, jumps, width, is_naive):
    """The state after each layer. All the jumps must be used up, in the order of the circuit."""
    state, states, jumps = Statevector.from_int(0, 1 << width), [], list(jumps)
    for number, layer in enumerate(layers):
        seen = []
        for qubits, operators in layer:
            acted, occurrence = [], seen.count(qubits)
            seen += [qubits] * (len(operators) > 1)
            while len(operators) > 1 and jumps and jumps[0].layer == number:
                jump, done = jumps[0], {qubit for each in acted for qubit in each[1]}
                is_own = list(jump.qubits) == qubits or (not is_naive and jump.qubits[0] in qubits)
                if not is_own or done & set(jump.qubits) or done == set(qubits):
                    break
                if jump.occurrence != occurrence:
                    break
                if is_naive:
                    assert jump.index > 0
                    assert Operator(jump.operator).equiv(operators[jump.index])
                acted.append((jumps.pop(0).operator, list(jump.qubits)))
            assert acted or is_naive or len(operators) == 1
            for matrix, targets in acted or [(operators[0], qubits)]:
                state = state.evolve(Operator(matrix), targets)
        states.append(state := state / np.linalg.norm(state.data))
    assert not jumps
    return states


@pytest.mark.parametrize("method", ["trajectory", "statevector"])
@pytest.mark.parametrize("unraveling", ["auto", *UNRAVELINGS, Fourier()])
def test_replaying_the_jumps_gives_every_other_record(method, unraveling):
    layers, circuit = odd_circuit(1)
    regions, observables = [[0, 1], [5, 2], [1, 2, 3, 4], []], ["IIZIIX", "YIIIIZ"]
    options = {"method": method, "unraveling": unraveling, "snapshots": "layers"}
    result = run(circuit, record=ALL, regions=regions, observables=observables, **options)
    found = result.get_trajectories()
    assert found.values.shape == (6, 3, 2) and found.region_entropy.shape == (6, 3, 4)
    assert np.allclose(found.values.mean(axis=0), result.get_expectation_values(by_layer=True).mean)
    for row, jumps in enumerate(found.jumps):
        states = replay(layers, jumps, 6, unraveling in ("auto", "naive"))
        assert abs(states[-1].inner(vector(found.states[row]))) == pytest.approx(1)
        for snapshot, state in enumerate(states):
            values = [state.expectation_value(SparsePauliOp(each)).real for each in observables]
            assert np.allclose(found.values[row, snapshot], values, atol=1e-5)
            entropies = [entropy_of(state, region) for region in regions]
            assert np.allclose(found.region_entropy[row, snapshot], entropies, atol=1e-5)
            for bond, weights in enumerate(found.spectra[row][snapshot]):
                exact = np.linalg.svd(state.data.reshape(-1, 2 << bond), compute_uv=False) ** 2
                assert np.allclose(
                    np.pad(weights, (0, len(exact) - len(weights))), exact, atol=1e-6
                )


def test_row_t_is_shot_t_and_recording_changes_no_shot():
    circuit = QuantumCircuit(8)
    circuit.x(range(8))
    circuit.measure_all()
    options = {"noise_model": damped(0.4), "shots": 200, "memory": True, "unraveling": "naive"}
    result = run(circuit, record=["jumps"], **options)
    for shot, jumps in zip(result.get_memory(), result.get_trajectories().jumps, strict=True):
        assert [jump.qubits for jump in jumps] == [(q,) for q in range(8) if shot[7 - q] == "0"]
    assert result.get_memory() == run(circuit, **options).get_memory()


def test_errors_that_would_be_moved_or_folded_keep_their_places():
    circuit, model = QuantumCircuit(8), KrausNoiseModel()
    model.add_gate_noise(numu.bit_flip(0.05), ["cx", "measure"])
    pairs = [(a, b) for a in range(8) for b in range(a + 1, 8)]
    for pair in pairs:
        circuit.cx(*pair)
    circuit.measure_all()
    result = run(circuit, noise_model=model, record="jumps", shots=50, memory=True)
    for shot, jumps in zip(result.get_memory(), result.get_trajectories().jumps, strict=True):
        bits, seen = [0] * 8, [0] * 8
        flips = {(jump.layer, *jump.qubits, jump.occurrence) for jump in jumps}
        for control, target in pairs:
            bits[target] ^= bits[control]
            for qubit in (control, target):
                bits[qubit] ^= (0, qubit, seen[qubit]) in flips
                seen[qubit] += 1
        bits = [bit ^ ((0, qubit, seen[qubit]) in flips) for qubit, bit in enumerate(bits)]
        assert shot == "".join(map(str, bits[::-1]))


def test_resets_in_a_loop_and_wide_pauli_errors_are_listed():
    noise = pytest.importorskip("qiskit_aer.noise")
    circuit = QuantumCircuit(30, 1)
    circuit.append(noise.PauliError(["I" * 30, "Z" * 29 + "Y"], [0.5, 0.5]), range(30))
    with circuit.while_loop((0, 0)):
        circuit.reset(1)
        circuit.h(1)
        circuit.measure(1, 0)
    circuit.reset(1)
    rows = run(circuit, record="jumps", shots=40).get_trajectories().jumps
    assert all(jumps[-1].qubits == (1,) and jumps[-1].operator[0, 1] == 1 for jumps in rows)
    wide = [jumps[0].operator for jumps in rows if len(jumps) == 2]
    assert 8 < len(wide) < 32 and wide[0] == SparsePauliOp("Z" * 29 + "Y", np.sqrt([0.5]))


@pytest.mark.parametrize("order", [{}, {"qubit_order": "auto"}])
def test_regions_of_a_wide_mps_match_the_stabilizer_state(order):
    pytest.importorskip("stim")
    circuit = QuantumCircuit(60)
    for layer in range(5):
        for qubit in range(layer % 2, 59, 2):
            circuit.append(random_clifford(2, seed=60 * layer + qubit), [qubit, qubit + 1])
    circuit.cx(3, 9)
    regions = [range(30), range(10, 45), [2, 57], [*range(5, 20), *range(33, 50)], range(0, 14, 2)]
    regions += [[*range(1, 60)], range(60), []]
    exact = run(circuit, method="stabilizer", regions=regions, shots=1).get_trajectories()
    found = run(circuit, regions=regions, shots=1, **order).get_trajectories()
    assert exact.region_entropy.max() >= 4
    assert np.allclose(found.region_entropy, exact.region_entropy, atol=1e-8)


def test_an_interval_of_a_generic_wide_state_matches_its_light_cone():
    wide = brickwork_circuit(22, 4, seed=3)
    regions = [range(7, 15), [*range(2, 9), *range(13, 19)]]
    found = run(wide, regions=regions, shots=1, entanglement_samples=0).get_trajectories()
    exact = run(wide, regions=regions, shots=1, method="statevector").get_trajectories()
    assert np.allclose(found.region_entropy, exact.region_entropy, atol=1e-7)


def test_a_monitored_clifford_circuit_gives_each_shots_entropy_state_and_values():
    pytest.importorskip("stim")
    circuit, model = QuantumCircuit(4, 2), KrausNoiseModel()
    model.add_gate_noise(numu.bit_flip(0.3), "x")
    circuit.h([0, 1])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.cx(1, 2)
    circuit.x(3)
    circuit.measure(3, 1)
    options = {"record": ["values", "states"], "regions": [[1]], "observables": "ZIII"}
    result = run(circuit, method="stabilizer", noise_model=model, shots=50, memory=True, **options)
    found, bits = result.get_trajectories(), np.array([[*map(int, s)] for s in result.get_memory()])
    assert (found.region_entropy[:, 0, 0] == bits[:, 1]).all() and np.ptp(bits, axis=0).all()
    assert (found.values[:, 0, 0] == 1 - 2 * bits[:, 0]).all()
    assert [s.probabilities([0])[1] for s in found.states] == bits[:, 1].tolist()
    assert isinstance(found.states[0], StabilizerState)


@pytest.mark.parametrize("method", ["stabilizer", "near_clifford"])
def test_clifford_methods_give_single_values_and_not_their_mean(method):
    pytest.importorskip("stim" if method == "stabilizer" else "clifft")
    circuit, model = QuantumCircuit(2), KrausNoiseModel()
    model.add_gate_noise(numu.bit_flip(0.3), "x")
    circuit.x(0)
    options = {"noise_model": model, "observables": "IZ", "record": "values", "shots": 2000}
    values = run(circuit, method=method, **options).get_trajectories().values
    assert set(values.round(9).ravel()) == {-1, 1} and abs(values.mean() + 0.4) < 0.08


@pytest.mark.parametrize("method", ["mpdo", "density_matrix"])
def test_a_density_operator_has_one_row(method):
    _, circuit = odd_circuit(2, width=4)
    options = {
        "record": ["values", "spectra", "states"],
        "regions": [[3, 1]],
        "observables": "IZXI",
    }
    found, exact = run(circuit, method=method, **options).get_trajectories(), DensityMatrix(circuit)
    (state,) = found.states
    assert np.allclose((state if method != "mpdo" else state.to_density_matrix()).data, exact.data)
    assert np.allclose(found.values, [[[exact.expectation_value(SparsePauliOp("IZXI")).real]]])
    assert np.allclose(found.region_entropy, [[[entropy_of(exact, [3, 1])]]])
    halves = exact.data.reshape(4, 4, 4, 4).transpose(0, 2, 1, 3).reshape(16, 16)
    weights = np.linalg.svd(halves, compute_uv=False) ** 2
    assert np.allclose(found.spectra[0][0][1], weights / weights.sum())


def test_a_measured_density_operator_has_a_row_for_each_shot():
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.cx(0, 1)
    result = run(circuit, method="mpdo", record="values", observables="ZI", shots=30, memory=True)
    values = result.get_trajectories().values.ravel()
    assert np.allclose(values, [1 - 2 * int(shot) for shot in result.get_memory()])


def same(first, second):
    assert np.array_equal(first.values, second.values)
    assert np.array_equal(first.region_entropy, second.region_entropy)
    for name in ("jumps", "spectra"):
        np.testing.assert_equal(getattr(first, name), getattr(second, name))
    np.testing.assert_equal(*([s.tensors for s in each.states] for each in (first, second)))


@pytest.mark.slow
def test_records_do_not_depend_on_workers_and_survive_a_resume_and_a_pickle(tmp_path):
    circuit = brickwork_circuit(12, 6, seed=2)
    options = {"record": ALL, "regions": [[0, 7]], "observables": "Z" * 12, "shots": 40}
    options |= {"noise_model": damped(0.03), "unraveling": "naive", "max_bond_dimension": 8}
    options |= {"target_error": 1.0, "snapshots": "layers", "entanglement_samples": 0}
    with pytest.warns(UserWarning, match="bond cap"):
        alone = run(circuit, max_workers=1, **options)
        others = [pickle.loads(pickle.dumps(alone)), run(circuit, max_workers=5, **options)]
        with ProcessPoolExecutor(2) as executor:
            others.append(run(circuit, executor=executor, **options))
        path = tmp_path / "checkpoint"
        run(circuit, checkpoint=path, max_workers=4, **options)
        path.write_bytes(path.read_bytes()[:-100])
        others.append(run(circuit, checkpoint=path, **options))
    for other in others:
        same(alone.get_trajectories(), other.get_trajectories())
    with pytest.raises(ValueError, match="record was"):
        run(circuit, checkpoint=path, **options | {"record": "values"})


@pytest.mark.slow
def test_records_are_the_same_on_dask():
    distributed, circuit = pytest.importorskip("distributed"), brickwork_circuit(10, 6, seed=2)
    options = {"record": ALL, "regions": [[0, 7]], "observables": "Z" * 10, "shots": 40}
    options |= {"noise_model": damped(0.1), "unraveling": "numu"}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = run(circuit, executor=client, **options)
    same(run(circuit, **options).get_trajectories(), remote.get_trajectories())


@pytest.mark.parametrize("record", ALL)
def test_records_count_against_the_memory_limit(record):
    options = {"noise_model": damped(), "unraveling": "numu", "snapshots": "layers"}
    options |= {"observables": ["Z" * 10] * 100, "shots": 3000, "entanglement_samples": 0}
    with pytest.raises(MemoryError, match="max_memory_mb"):
        run(brickwork_circuit(10, 8, seed=1), record=record, max_memory_mb=4, **options)


def test_automatic_takes_a_method_with_trajectories():
    circuit, model = brickwork_circuit(4, 6, seed=1), damped()
    options = {"method": "automatic", "noise_model": model, "observables": "ZIII", "shots": 500}
    assert run(circuit, record="values", **options).get_trajectories().values.std() > 0.1


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "mpdo", "record": ["jumps"]}, ValueError, "'mpdo' cannot record 'jumps'"),
        ({"method": "heisenberg", "regions": [[0]]}, ValueError, "cannot record `regions`"),
        ({"method": "mpdo", "regions": [range(20)]}, ValueError, "up to 12 qubits"),
        ({"regions": [range(0, 60, 2)]}, ValueError, "would not fit"),
        ({"regions": [[60]]}, ValueError, "qubit 60"),
        ({"regions": [[1, 1]]}, ValueError, "twice"),
        ({"regions": [0, 1]}, TypeError, "list of lists"),
        ({"record": ["jump"]}, ValueError, "Did you mean 'jumps'"),
        ({"record": ["values"]}, ValueError, "observables"),
        ({"method": "stabilizer", "regions": [[0]]}, ValueError, "in its own way|needs Stim"),
    ],
)
def test_what_cannot_be_recorded_is_refused_before_the_run(options, error, words):
    circuit = QuantumCircuit(60)
    circuit.append(amplitude_damping(0.1), [0])
    with pytest.raises(error, match=words):
        NumuBackend().run(circuit, **options)


def test_nothing_is_recorded_unasked():
    with pytest.raises(QiskitError, match="pass `record`"):
        run(QuantumCircuit(1)).get_trajectories()
