"""The method "near_clifford" against dense matrices, and in a job."""

import importlib.util
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.classical import expr
from qiskit.circuit.library import (
    MCXGate,
    PauliEvolutionGate,
    RXXGate,
    RZGate,
    UnitaryGate,
    get_standard_gate_name_mapping,
)
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Pauli,
    SparsePauliOp,
    pauli_basis,
    random_clifford,
    random_unitary,
)
from qiskit_aer.noise import PauliError

from qiskit_numu import (
    KrausNoiseModel,
    NumuBackend,
    NumuEstimator,
    NumuSampler,
    amplitude_damping,
    depolarizing,
)
from qiskit_numu.methods.near_clifford import child
from qiskit_numu.methods.registry import METHODS
from tests.acceptance.dense_reference import Description, exact
from tests.benchmarks import clifford_jobs, clifft_costs
from tests.methods.dense.test_running import experiment_of
from tests.methods.stabilizer import test_agreement as clifford
from tests.methods.stabilizer.test_approximation import sampled, wide_echo

needs_clifft = pytest.mark.skipif(
    importlib.util.find_spec("clifft") is None, reason="clifft needs Python 3.12"
)
BACKEND = NumuBackend(method="near_clifford", seed_simulator=5)
GATES = [
    type(gate)(*[0.3, 1.1, -2.0, 0.7][: len(gate.params)]) if gate.params else gate
    for gate in get_standard_gate_name_mapping().values()
    if isinstance(gate, Gate) and gate.num_qubits
]
GATES += [UnitaryGate(random_unitary(2**n, seed=n)) for n in (1, 2, 3)]
GATES += [MCXGate(3), PauliEvolutionGate(SparsePauliOp("XYZX"), 0.4)]


def test_without_the_extra_a_job_that_needs_it_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "clifft", None)
    circuit = wide_echo(lambda c: c.t(0))
    with pytest.raises(ValueError, match=r"pip install 'qiskit-numu\[clifft\]'"):
        BACKEND.run(circuit)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # which ends the job
        with pytest.raises(Exception, match=r"pip install 'qiskit-numu\[clifft\]'"):
            NumuSampler().run([circuit]).result(timeout=100)
    assert len(sampled(wide_echo(lambda c: c.s(0)))[0]) == 2


def check_values(operation, seed=0):
    """All Pauli strings on three of four qubits, which are entangled beforehand."""
    circuit = random_clifford(4, seed=seed).to_circuit()
    circuit.u(0.4, 0.5, 0.6, range(4))
    circuit.append(operation, [2, 0, 3, 1][: operation.num_qubits])
    labels = [f"{a}{b}I{c}" for a, b, c in clifford.LABELS]
    found = BACKEND.run(circuit, observables=labels, shots=20_000).result().get_expectation_values()
    state = DensityMatrix(circuit)
    clifford.assert_values(found, [state.expectation_value(Pauli(each)).real for each in labels])


@needs_clifft
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("gate", GATES, ids=lambda gate: gate.name)
def test_every_gate(gate):
    if gate.num_qubits <= 4:
        check_values(gate)


@needs_clifft
@pytest.mark.parametrize("seed", range(4))
def test_pauli_noise_before_or_after_a_coherent_error(seed):
    rng = np.random.default_rng(seed)
    turn = Kraus([RXXGate(0.5), UnitaryGate(random_unitary(4, seed=rng))][seed // 2])
    paulis = Kraus(clifford.pauli_channel(rng, 2))
    channel = turn.compose(paulis, front=bool(seed % 2))
    check_values(Kraus(clifford.remixed(Kraus(channel).data, rng)), seed)


@needs_clifft
def test_a_rotation_that_happens_only_sometimes():
    check_values(Kraus([0.8 * np.eye(2), 0.6 * RZGate(1.0).to_matrix()]))


@needs_clifft
@pytest.mark.filterwarnings("ignore:The (noise model|joint readout)")
@pytest.mark.parametrize("seed", range(16))
def test_dynamic_circuits_agree_with_the_dense_reference(seed):
    rng = np.random.default_rng(seed)
    described = Description(
        gates={name: clifford.pauli_channel(rng, 1) for name in ("sx", "measure")},
        readout=np.array([[0.97, 0.03], [0.2, 0.8]]),
    )
    model = KrausNoiseModel()
    for name, operators in described.gates.items():
        model.add_gate_noise(operators, name)
    model.add_readout_error(described.readout)
    kinds = ["h", "t", "t", "sx", "ecr", "noise", "reset", "measure", "measure", "measure"]
    circuit = clifford.random_circuit(rng, [*kinds, "if_y", "if_h", "if_s", "if_t"])
    result = BACKEND.run(circuit, noise_model=model, shots=40_000).result()
    clifford.assert_drawn_from(result.get_counts(), exact(circuit, {}, described)[0])


@needs_clifft
def test_branches_stores_and_wide_gates_under_xors():
    circuit = QuantumCircuit(4, 5)
    circuit.ry(1.0, range(4))
    circuit.measure([0, 1], [0, 1])
    circuit.store(circuit.clbits[4], expr.equal(*circuit.clbits[:2]))
    with circuit.if_test(expr.bit_xor(*circuit.clbits[:2])) as otherwise:
        circuit.cx(2, 3)
        circuit.h(2)
    with otherwise:
        circuit.crx(0.9, 3, 2)
    circuit.measure([2, 3], [2, 3])
    theirs = NumuBackend(method="density_matrix", seed_simulator=1).run(circuit, shots=10**7)
    counts = theirs.result().get_counts().int_outcomes()
    chances = np.bincount(list(counts), list(counts.values()), 32) / 10**7
    clifford.assert_drawn_from(BACKEND.run(circuit, shots=40_000).result().get_counts(), chances)
    counts = BACKEND.run(clifford_jobs.xor_ghz().circuit).result().get_counts()
    assert {key[:2] for key in counts} == {"00", "11"}


def conditional(circuit, condition, body):
    with circuit.if_test(condition):
        body(circuit)


@needs_clifft
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.append(amplitude_damping(0.1), [0]), "Pauli noise and coherent errors"),
        (lambda c: conditional(c, (c.cregs[0], 3), lambda c: c.x(0)), "XORs of bits"),
        (lambda c: conditional(c, (0, 1), lambda c: c.reset(0)), "only gates under a condition"),
        (lambda c: conditional(c, (0, 1), lambda c: c.append(depolarizing(0.1), [0])), "noise"),
    ],
)
def test_what_clifft_cannot_express_is_refused(change, message):
    circuit = QuantumCircuit(2, 2)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    circuit.h(0)
    change(circuit)
    circuit.h(0)
    circuit.measure(0, 0)
    with pytest.raises(ValueError, match=message):
        BACKEND.run(circuit)


@needs_clifft
def test_one_t_gate_in_a_wide_echo():
    counts, metadata = sampled(wide_echo(lambda c: c.t(0)), shots=40_000)
    assert metadata["method"] == "near_clifford" and len(counts) == 2
    assert counts["0" * 60] / 40_000 == pytest.approx(np.cos(np.pi / 8) ** 2, abs=0.008)
    circuit = wide_echo(lambda c: c.t(0)).remove_final_measurements(inplace=False)
    other = next(key for key in counts if "1" in key)
    observable = SparsePauliOp.from_sparse_list([("Z", [other[::-1].index("1")], 1)], 60)
    data = NumuEstimator().run([(circuit, observable)]).result()[0].data
    assert (data.evs, data.stds) == pytest.approx((0.5**0.5, 0), abs=1e-5)


@needs_clifft
def test_a_hidden_shift_is_found_and_magic_is_distilled():
    circuit = clifford_jobs.hidden_shift_40().circuit
    assert sampled(circuit)[0] == {circuit.metadata["answer"]: 100}
    shots = NumuSampler(seed=1).run([clifford_jobs.distillation_85().circuit], shots=30_000)
    bits = shots.result()[0].data.meas.to_bool_array(order="little")
    logical = bits.reshape(-1, 5, 17).sum(axis=2) % 2
    kept = logical[~logical[:, 1:].any(axis=1), 0]
    assert len(kept) / 30_000 == pytest.approx(1 / 6, abs=0.01)
    assert abs(1 - 2 * kept.mean()) == pytest.approx(3**-0.5, abs=0.05)


def active_on(width):
    rng, circuit = np.random.default_rng(0), QuantumCircuit(width)
    for _ in range(8):
        circuit.compose(clifford_jobs.scrambler(width, rng), inplace=True)
        circuit.rx(0.3, range(width))
    return circuit.measure_all(inplace=False)


@needs_clifft
def test_the_active_width_is_held_against_the_memory_limit():
    with pytest.raises(MemoryError, match=r"near_clifford.*max_memory_mb"):
        BACKEND.run(active_on(40))
    figures = BACKEND.estimate(active_on(20)).methods["near_clifford"]
    assert 4 < figures.memory_mb < 32  # 18 to 20 active qubits


@needs_clifft
@pytest.mark.filterwarnings("ignore:This job is forecast")
def test_a_job_can_be_cancelled():
    job = BACKEND.run(active_on(12), shots=10**8)
    while not job.partial_result().results[0].shots:
        time.sleep(0.01)
    job.cancel()
    job.wait_for_final_state(timeout=30, wait=0.01)
    assert job.cancelled() and job.partial_result().results[0].shots < 10**8


@needs_clifft
def test_workers_and_a_cut_checkpoint_change_nothing(tmp_path):
    path, circuit = tmp_path / "job", active_on(10)
    options = {"shots": 3000, "memory": True}
    expected = BACKEND.run(circuit, max_workers=1, **options).result().get_memory()
    for _ in range(2):
        result = BACKEND.run(circuit, checkpoint=path, max_workers=2, **options).result()
        assert result.get_memory() == expected
        path.write_bytes(path.read_bytes()[:-10])
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert BACKEND.run(circuit, executor=pool, **options).result().get_memory() == expected


@needs_clifft
@pytest.mark.parametrize("width", [1, 2, 3])
def test_pauli_errors_that_always_act(width):
    """Their probabilities often sum to just over 1."""
    rng, labels = np.random.default_rng(width), pauli_basis(width).to_labels()[1:]
    for chances in [np.ones(len(labels)), *rng.random((20, len(labels)))]:
        chances, circuit = chances / chances.sum(), QuantumCircuit(width)
        circuit.append(PauliError(labels, chances), circuit.qubits)
        counts = BACKEND.run(circuit.measure_all(inplace=False), shots=4000).result().get_counts()
        unflipped = chances[[set(label) <= {"I", "Z"} for label in labels]].sum()
        assert counts.get("0" * width, 0) / 4000 == pytest.approx(unflipped, abs=0.035)


@needs_clifft
@pytest.mark.slow
def test_more_qubits_than_clifft_takes_are_refused():
    circuit = QuantumCircuit(2**16 + 1)
    circuit.t(circuit.qubits)
    with pytest.raises(ValueError, match="up to 65,536 qubits"):
        BACKEND.run(circuit.measure_all(inplace=False))


@pytest.mark.slow
def test_it_is_not_advised_for_thousands_of_other_gates(monkeypatch):
    monkeypatch.setitem(sys.modules, "clifft", None)
    rng, circuit = np.random.default_rng(0), QuantumCircuit(60)
    for _ in range(40):
        circuit.t(range(60))
        circuit.h(range(60))
        circuit.s(range(60))
        circuit.cx(*rng.permutation(60).reshape(2, -1).tolist())
    reason = NumuBackend().estimate(circuit.measure_all(inplace=False)).reason
    assert "can make it cheaper" in reason and "near_clifford" not in reason


@needs_clifft
def test_the_compilers_memory_is_held_against_the_limit():
    circuit = clifft_costs.repetition(9, 3000)  # clifft takes 550 MB for it
    options = {"noise_model": clifft_costs.noisy(), "max_memory_mb": 200}
    with pytest.raises(MemoryError, match=r"near_clifford.*max_memory_mb"):
        BACKEND.run(circuit, **options)
    figures = BACKEND.estimate(circuit, noise_model=clifft_costs.noisy()).methods["near_clifford"]
    assert 400 < figures.memory_mb < 1000


def test_planning_grows_with_the_cube_of_the_qubits():
    narrow, wide = (
        METHODS["near_clifford"].planning(experiment_of(clifft_costs.ghz(width)).circuit)
        for width in (2000, 4000)
    )
    assert 6 < wide / narrow < 8


@needs_clifft
def test_a_child_process_draws_the_same_shots():
    from qiskit_numu.methods.near_clifford import compiler

    text = "H 0\nT 0\nH 0\nEXP_VAL Z0\nM 0\nCX 0 1\nM 1"
    expected = compiler.sample(compiler.clifft.lower(compiler.optimised(text)), 100, 7)
    np.testing.assert_equal(child.ask(text, (100, 7), lambda: None), expected)
    assert child.ask(text, None, lambda: None) == compiler.shot_cost(text)
    with pytest.raises(compiler.clifft.ParseError):
        child.ask("NONSENSE 0", None, lambda: None)


UNGUARDED = """
import glob, time
from qiskit_numu import NumuBackend
from tests.benchmarks.clifft_costs import ghz

def wait_for(children):
    while any(open(path).read() for path in glob.glob("/proc/self/task/*/children")) != children:
        time.sleep(0.01)

backend = NumuBackend(method="near_clifford")
job = backend.run(ghz(20_000))  # clifft would compile this for a quarter of an hour
wait_for(True)
assert job.cancel()
wait_for(False)
counts = backend.run(ghz(1600), shots=100).result().get_counts()
assert {key[:-3] for key in counts} == {"0" * 1597, "1" * 1597}
wait_for(False)
"""


@needs_clifft
@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/thread-self/children"), reason="needs Linux")
def test_a_long_compilation_can_be_cancelled_and_leaves_no_process(tmp_path):
    (script := tmp_path / "unguarded.py").write_text(UNGUARDED)
    env = os.environ | {"PYTHONPATH": os.pathsep.join([os.getcwd(), *sys.path])}
    subprocess.run([sys.executable, "-W", "ignore", script], check=True, timeout=120, env=env)
