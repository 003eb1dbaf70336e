"""A job is prepared in the background, from the inputs as they were when `run` returned."""

import pickle
import threading

import numpy as np
import pytest
import qiskit_ibm_runtime as theirs
from pytest import approx
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Parameter
from qiskit_aer import noise
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_numu import KrausNoiseModel, NumuBackend, bit_flip
from qiskit_numu.runtime import Estimator, Sampler, Session
from tests.runtime.cases import device

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TWIRLED = {"twirling": {"enable_gates": True, "enable_measure": True}}


class Pause:
    """A noise model that holds a job at its first delay until released, and counts the delays."""

    def __init__(self):
        self.reached, self.released, self.calls = threading.Event(), threading.Event(), 0
        self.model = noise.NoiseModel()
        self.model._custom_noise_passes.append(noise.LocalNoisePass(self.on_delay, Delay))

    def on_delay(self, instruction, qubits):
        self.calls += 1
        self.reached.set()
        assert self.released.wait(30)
        return noise.pauli_error([("Z", 1)])  # which leaves the state 0 as it is


def waiting_pair():
    circuit = QuantumCircuit(2)
    circuit.delay(8, 0)
    circuit.rx(Parameter("angle"), 0)
    circuit.cx(0, 1)
    return circuit


@pytest.mark.parametrize("by_session", [False, True])
def test_a_job_can_be_cancelled_while_it_is_prepared(by_session):
    pause = Pause()
    session = Session(NumuBackend(noise_model=pause.model))
    pubs = [(waiting_pair(), "ZZ", [[0.1], [0.2]])] * 5
    job = Estimator(session, {"resilience_level": 2}).run(pubs)
    assert pause.reached.wait(30) and job.status() == "RUNNING"
    with pytest.raises(theirs.RuntimeJobTimeoutError):
        job.result(timeout=0.01)
    (session if by_session else job).cancel()
    assert job.cancelled() and job.in_final_state()
    with pytest.raises(theirs.RuntimeInvalidStateError):
        job.result()
    pause.released.set()
    Estimator(NumuBackend(), {"resilience_level": 2}).run(pubs).result()  # as long as it would take
    assert pause.calls == 1 and job.cancelled()


def test_later_changes_do_not_reach_a_job():
    pause, circuit, values = Pause(), waiting_pair(), np.array([[0.0], [np.pi]])
    backend = NumuBackend(noise_model=pause.model, method="density_matrix")
    estimator = Estimator(backend)
    job = estimator.run([(waiting_pair(), "IZ", [0.0]), (circuit, "IZ", values)])
    assert pause.reached.wait(30)
    circuit.x(0)
    values[:] = 1.0
    pause.model.add_all_qubit_quantum_error(noise.depolarizing_error(0.5, 2), "cx")
    backend.set_options(method="mpdo")
    estimator.options.resilience_level = 2
    pause.released.set()
    result = job.result()[1]
    assert result.data.evs == approx([1, -1]) and "evs_noise_factors" not in result.data
    assert result.metadata["executor"]["simulator_metadata"][0]["method"] == "density_matrix"


def test_a_twirled_sampler_keeps_the_noise_that_it_was_run_with():
    model, circuit = KrausNoiseModel(), QuantumCircuit(2)
    model.add_gate_noise(bit_flip(1), "cz")
    circuit.cz(0, 1)
    circuit.measure_all()
    job = Sampler(NumuBackend(noise_model=model), TWIRLED).run([circuit] * 5, shots=64)
    model.add_gate_noise(bit_flip(1), "cz")
    circuit.clear()
    assert [each.data.meas.get_counts() for each in job.result()] == [{"11": 64}] * 5


def test_bad_input_is_refused_by_run_itself():
    circuit, backend = waiting_pair().measure_all(inplace=False), NumuBackend()
    with pytest.raises(ValueError, match="finite"):
        Sampler(backend, TWIRLED).run([(circuit, [np.nan])])
    with pytest.raises(ValueError, match="finite"):
        Estimator(backend).run([(circuit, "ZZ", [np.inf])])
    with pytest.raises(theirs.IBMInputValueError, match="same number of shots"):
        Sampler(backend, TWIRLED).run([(circuit, [0], 1), (circuit, [0], 2)])
    circuit.cp(0.3, 0, 1)
    with pytest.raises(theirs.IBMInputValueError, match="Clifford"):
        Sampler(backend, TWIRLED).run([(circuit, [0])])
    with pytest.raises(theirs.IBMInputValueError, match="Clifford"):
        Estimator(backend, TWIRLED).run([(circuit, "ZZ", [0])])
    circuit.append(Gate("mystery", 1, []), [0])
    with pytest.raises(ValueError, match="mystery"):
        Sampler(backend).run([(circuit, [0])])


@pytest.mark.parametrize("precision", [np.inf, np.nan, 1e200, 1e-200])
def test_a_precision_that_gives_no_number_of_shots_is_refused(precision):
    pubs = [(QuantumCircuit(1), "Z")]
    with pytest.raises(theirs.IBMInputValueError, match="A precision of"):
        Estimator(NumuBackend()).run(pubs, precision=precision)
    with pytest.raises(theirs.IBMInputValueError, match="A precision of inf"):
        Estimator(NumuBackend(), {"default_precision": np.inf}).run(pubs)


@pytest.mark.parametrize("name", ["noise_factors", "extrapolated_noise_factors"])
@pytest.mark.parametrize("factor", [1e9, np.inf])
def test_a_huge_noise_factor_is_refused(name, factor):
    options = {"resilience_level": 2, "resilience": {"zne": {name: [1, factor]}}}
    with pytest.raises(theirs.IBMInputValueError, match="at most 1000"):
        Estimator(NumuBackend(), options).run([(waiting_pair(), "ZZ", [0])])


def test_a_warning_of_the_preparation_points_at_the_script_once():
    model = KrausNoiseModel()
    model.add_readout_error(np.full((2, 2), 0.5), [0])
    job = Estimator(NumuBackend(noise_model=model)).run([(QuantumCircuit(1), "Z")] * 3)
    with pytest.warns(UserWarning, match="is random") as caught:
        job.result()
    assert [each.filename for each in caught] == [__file__]


def test_a_script_without_a_module_is_warned():
    circuit = QuantumCircuit(1).measure_all(inplace=False)
    names = {"sampler": Sampler(NumuBackend()), "circuit": circuit}
    with pytest.warns(UserWarning, match="dry_run"):
        exec("sampler.run([circuit], dry_run=True).result()", names)


def test_a_job_has_the_interface_of_one_on_hardware():
    circuit, chip = QuantumCircuit(1).measure_all(inplace=False), FakeManilaV2()
    job = Sampler(chip, {"environment": {"private": True, "image": "a:b"}}).run([circuit], shots=3)
    assert [
        name for name in dir(theirs.RuntimeJobV2) if name[0] != "_" and not hasattr(job, name)
    ] == []
    assert job.result(None, None, 0.2) is job.result(poll_interval=1)
    assert job.properties(refresh=True).t1(0) == chip.properties().t1(0)
    for each in (job, pickle.loads(pickle.dumps(job))):
        assert (each.instance, each.image, each.private) == (None, "a:b", True)
        assert each.done() and each.inputs.shots == 3 and each.backend(timeout=1).name == chip.name
    with pytest.raises(theirs.IBMInputValueError, match="decoder"):
        job.result(decoder=object)
    other = Sampler(device()).run([circuit], shots=3)
    assert (other.properties(), other.image, other.private) == (None, "", False)
