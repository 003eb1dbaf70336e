import json
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Parameter
from qiskit.circuit.library import RYGate
from qiskit.transpiler import Target

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip
from qiskit_numu.checkpoint import codec
from qiskit_numu.checkpoint.digest import Fingerprint
from qiskit_numu.checkpoint.journal import Journal
from qiskit_numu.frontend.lowering import lower
from tests.checkpoint import stored_calls
from tests.checkpoint.stored_calls import FOLDER, Opaque
from tests.checkpoint.test_digest import everything
from tests.execution.helpers import Recording, output_of, start

MATRICES = [np.eye(2), [[0, 1], [1, 0]]]
RESULTS = json.loads((FOLDER / "results.json").read_text())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


class ByMethod(Gate):
    def __init__(self, matrix):
        super().__init__("by_method", 1, [])
        self._matrix = np.array(matrix, complex)

    def to_matrix(self):
        return self._matrix


class Scaled(Gate):
    def __init__(self, angle, scale):
        super().__init__("scaled", 1, [angle])
        self._scale = scale

    def __array__(self, dtype=None, copy=None):
        return RYGate(self._scale * float(self.params[0])).to_matrix()


def run(path, operation, values=None, backend=None):
    circuit = QuantumCircuit(operation.num_qubits, 1)
    circuit.append(operation, circuit.qubits)
    circuit.measure(0, 0)
    binds = values and [{circuit.parameters[0]: values}]
    job = (backend or NumuBackend()).run(circuit, shots=8, checkpoint=path, parameter_binds=binds)
    return job.result()


def assert_told_apart(path, call):
    """`call(0)` and `call(1)` simulate different things."""
    call(0)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="belongs to another call") as refusal:
        call(1)
    assert ";" not in str(refusal.value)
    assert path.read_bytes() == before
    assert call(0).metadata["resumed_trajectories"]


def test_a_gate_known_by_its_array_alone(path):
    assert run(path, Opaque(MATRICES[0])).get_counts() == {"0": 8}
    with pytest.raises(ValueError, match="the circuit differs"):
        run(path, Opaque(MATRICES[1]))


def nested(gate):
    circuit = QuantumCircuit(1)
    circuit.append(gate, [0])
    return circuit.to_gate()


@pytest.mark.parametrize(
    "operation",
    [
        lambda k: ByMethod(MATRICES[k]),
        lambda k: nested(Opaque(MATRICES[k])),
        lambda k: Opaque(MATRICES[k]).control(4, annotated=True),
        lambda k: RYGate(1e15 + k),
        lambda k: RYGate(1e-20 * (1 + k)),
        lambda k: Opaque(RYGate(1e-13 * (1 + k)).to_matrix()),
        lambda k: bit_flip(1e-13 * (1 + k)).to_instruction(),
    ],
)
def test_operations_are_told_apart(path, operation):
    assert_told_apart(path, lambda k: run(path, operation(k)))


@pytest.mark.parametrize(
    "sweep",
    [
        lambda t, k: (Scaled(t, 1 + k), [0, 1]),
        lambda t, k: (RYGate(t), [0, 1e15 + k]),
        lambda t, k: (RYGate(t), [1e-20 * (1 + k)]),
        lambda t, k: (RYGate(t * 1e-13 * (1 + k)), [1e13]),
    ],
)
def test_sweeps_are_told_apart(path, sweep):
    assert_told_apart(path, lambda k: run(path, *sweep(Parameter("t"), k)))


def test_readout_instructions_are_told_apart(path):
    noise = pytest.importorskip("qiskit_aer.noise")

    def call(k):
        circuit = QuantumCircuit(1, 1)
        circuit.measure(0, 0)
        circuit.append(noise.ReadoutError(MATRICES[k]), [], [0])
        return NumuBackend().run(circuit, checkpoint=path).result()

    assert_told_apart(path, call)


def test_time_steps_are_told_apart(path):
    model = KrausNoiseModel()
    model.add_idle_noise(t1=1e-6, t2=1e-6)
    backends = [NumuBackend(target=Target(dt=dt), noise_model=model) for dt in (1e-9, 2e-9)]
    assert_told_apart(path, lambda k: run(path, Delay(500), backend=backends[k]))


def test_naming_a_default_is_the_same_call(path):
    start(checkpoint=path).result()
    again = start(checkpoint=path, method="trajectory", truncation_threshold=1e-12).result()
    assert again.metadata["resumed_trajectories"] == 60


def fingerprint():
    circuit = everything()
    return Fingerprint(lower(circuit, None)).at(np.ones(circuit.num_parameters))


@pytest.mark.slow
def test_the_operations_have_the_same_hash_in_every_process():
    script = "from tests.checkpoint.test_identity import *; print(fingerprint())"
    assert fingerprint() == output_of(script).strip()


def rewrite(path, header=None, kept=None):
    """Replace a checkpoint's header or keep some batches, and return their trajectories."""
    journal = Journal(path)
    header, entries = header or journal.header(), list(journal.entries())[:kept]
    journal.begin(header)
    for entry in entries:
        journal.append(entry)
    journal.close()
    return sum(codec.decode(entry).tally.size for entry in entries)


@pytest.mark.parametrize(
    "damage",
    [
        b"zeros",
        b"\xff\xfe\xfd",
        b"[]",
        b"{}",
        b"[" * 10**5,
        b'{"seed_simulator": 5}',
        None,
        "5",
        -1,
    ],
    ids=lambda damage: repr(damage)[:12],
)
def test_a_header_that_is_no_identity(path, damage):
    start(checkpoint=path).result()
    title, _, data = path.read_bytes().partition(b"\n")
    if damage == b"zeros":
        end = data.index(b"NUMU", 1)
        path.write_bytes(title + b"\n" + bytes(end) + data[end:])
    elif isinstance(damage, bytes):
        rewrite(path, damage)
    else:
        header = json.loads(data[16 : data.index(b"NUMU", 1)]) | {"seed_simulator": damage}
        rewrite(path, json.dumps(header).encode())
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"header of the checkpoint .* is damaged"):
        start(checkpoint=path, seed_simulator=None)
    assert path.read_bytes() == before


def resume_early(path, name, kept=None, **options):
    """Return the result, the trajectories stored and simulated, and the warnings."""
    if name in ("aer_noise", "saves"):
        pytest.importorskip("qiskit_aer")
    path.write_bytes((FOLDER / f"{name}.checkpoint").read_bytes())
    stored = rewrite(path, kept=kept)
    with Recording() as executor, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = getattr(stored_calls, name)(checkpoint=path, executor=executor, **options)
    messages = " ".join(str(each.message) for each in caught if each.category is UserWarning)
    return result, stored, executor.trajectories, messages


@pytest.mark.parametrize("kept", [None, 1])
@pytest.mark.parametrize(
    ("name", "total", "warning"),
    [
        ("aer_noise", 40, ""),
        ("dynamic", 40, ""),
        ("sweep", 80, ""),
        ("mpdo", 80, ""),
        ("sampler", 80, ""),
        ("saves", 40, "keeps truncation_threshold=1e-12"),
        ("opaque", 40, "does not record the matrix of the gate 'opaque'"),
    ],
)
def test_early_checkpoints_resume(path, name, total, warning, kept):
    result, stored, simulated, messages = resume_early(path, name, kept)
    assert result == RESULTS[name]
    assert stored + simulated == total
    assert (simulated > 0) == (kept is not None)
    assert warning in messages if warning else not messages


def test_an_early_checkpoint_whose_readout_errors_lay_elsewhere_resumes(path):
    result, _, simulated, messages = resume_early(path, "joint_readout")
    assert (result, simulated) == (RESULTS["joint_readout"], 0)
    assert "readout errors" in messages


def test_an_early_threshold_is_not_taken_for_a_named_one(path):
    assert not resume_early(path, "saves", truncation_threshold=1e-12)[3]
    with pytest.raises(ValueError, match="truncation_threshold was 1e-12 and is now 1e-16"):
        resume_early(path, "saves", truncation_threshold=1e-16)
    path.unlink()
    stored_calls.saves(checkpoint=path, truncation_threshold=1e-12)
    with pytest.raises(ValueError, match="truncation_threshold was 1e-12 and is now 1e-16"):
        stored_calls.saves(checkpoint=path)


@pytest.mark.parametrize("kept", [None, 1, 3])
@pytest.mark.parametrize("name", ["estimator", "default_estimator"])
def test_early_estimates_resume_whole(path, name, kept):
    (values, counts), stored, simulated, messages = resume_early(path, name, kept)
    assert sum(counts) == stored + simulated
    assert not messages
    if kept is None:
        assert [values, counts] == RESULTS[name]
    assert values == pytest.approx(RESULTS[name][0], abs=0.02)
    assert getattr(stored_calls, name)(checkpoint=path) == [values, counts]


@pytest.mark.parametrize("precision", [None, 0.03])
def test_a_resumed_estimate_is_the_unbroken_one(path, precision):
    expected = stored_calls.estimator(precision, checkpoint=path)
    for kept in (None, 3, 1):
        rewrite(path, kept=kept)
        assert stored_calls.estimator(precision, checkpoint=path) == expected
