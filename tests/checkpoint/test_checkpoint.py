import json
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_numu import KrausNoiseModel, NumuBackend, Rotated, bit_flip
from qiskit_numu.checkpoint import codec
from qiskit_numu.checkpoint.journal import Journal
from tests.execution.helpers import (
    Recording,
    Slow,
    contents,
    finished,
    noisy,
    output_of,
    python,
    start,
    wait_until,
)

DATA = Path(__file__).parent / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def stored_sizes(path):
    journal = Journal(path)
    sizes = [codec.decode(entry).tally.size for entry in journal.entries()]
    journal.close()
    return sizes


def resume(path, **options):
    """Return a resumed run's result, and how many trajectories it had to simulate."""
    with Recording(3) as executor:
        return start(checkpoint=path, executor=executor, **options).result(), executor.trajectories


def model(probability, gate="ry"):
    noise = KrausNoiseModel()
    noise.add_gate_noise(bit_flip(probability), [gate])
    return noise


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_process_is_resumed_without_redoing_its_batches(path):
    script = """
        job = start(shots=400, unraveling=Slow.by(0.005), checkpoint=sys.argv[1])
        wait_until(lambda: finished(job) > 2)
        print("under way", flush=True)
        job.result()
    """
    with python(script, path) as process:
        assert process.stdout.readline() == "under way\n"
        with pytest.raises(RuntimeError, match="in use"):
            start(shots=400, unraveling=Slow(), checkpoint=path)
        process.send_signal(signal.SIGKILL)
    stored = sum(stored_sizes(path))
    result, simulated = resume(path, shots=400, unraveling=Slow())
    assert 2 < stored == result.metadata["resumed_trajectories"] == 400 - simulated < 400
    assert contents(result) == contents(start(shots=400, unraveling=Slow()).result())


@pytest.mark.parametrize("method", ["trajectory", "mpdo"])
def test_a_finished_checkpoint_gives_its_result_and_seed(path, method):
    options = {"circuit": [noisy(), noisy(depth=2)], "seed_simulator": None, "method": method}
    first = start(checkpoint=path, record_angles=True, **options).result()
    before = path.read_bytes()
    second, simulated = resume(path, record_angles=True, **options)
    assert (contents(second), simulated) == (contents(first), 0)
    assert path.read_bytes() == before


def test_saves_are_stored(path):
    pytest.importorskip("qiskit_aer")
    circuit = noisy(measure=False)
    circuit.save_probabilities([0, 1])
    circuit.save_amplitudes([0, 5], pershot=True)
    expected = start(circuit, unraveling=Slow(), max_workers=1).result().data()
    start(circuit, unraveling=Slow(), checkpoint=path).result()
    path.write_bytes(path.read_bytes()[:-1])
    for _ in range(2):
        np.testing.assert_equal(
            resume(path, circuit=circuit, unraveling=Slow())[0].data(), expected
        )


@pytest.mark.parametrize("damage", ["cut", "flip", "junk"])
def test_a_torn_write_costs_only_its_batch(path, damage):
    expected = contents(start(checkpoint=path, unraveling=Slow()).result())
    sizes, data = stored_sizes(path), bytearray(path.read_bytes())
    if damage == "cut":
        lost, data = sizes[-1], data[:-9]
    elif damage == "flip":
        lost = sizes[0]
        data[data.index(b'{"experiment":') - 6] ^= 0xFF  # in the first batch's length
    else:
        lost, data = 0, data + b"NUMU" + bytes(50)
    path.write_bytes(data)
    for redone in (lost, 0):
        result, simulated = resume(path, unraveling=Slow())
        assert (contents(result), simulated) == (expected, redone)


@pytest.mark.parametrize("kept", [0, 10, 30, 100])
def test_a_torn_header_starts_afresh(path, kept):
    expected = contents(start(checkpoint=path).result())
    path.write_bytes(path.read_bytes()[:kept])
    assert contents(start(checkpoint=path).result()) == expected
    assert resume(path)[1] == 0


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"circuit": noisy(depth=5)}, "the circuit"),
        ({"circuit": noisy(damping=0.21)}, "the circuit"),
        ({"circuit": [noisy(), noisy()]}, "number of circuits"),
        ({"noise_model": model(0.2)}, "noise model"),
        ({"noise_model": model(0.1, "cx")}, "noise model"),
        ({"noise_model": None}, "noise model"),
        ({"seed_simulator": 6}, "seed_simulator was 5 and is now 6"),
        ({"max_bond_dimension": 8}, "max_bond_dimension was None and is now 8"),
        ({"unraveling": Rotated(0.4)}, "unraveling"),
        ({"observables": "ZZZ"}, "observables"),
        ({"trajectories": 30}, "trajectories"),
        ({"memory": False}, "memory"),
    ],
)
def test_another_call_is_refused_by_name(path, change, named):
    call = {"checkpoint": path, "noise_model": model(0.1), "unraveling": Rotated(0.3)}
    start(**call).result()
    before = path.read_bytes()
    with pytest.raises(ValueError, match=named) as refusal:
        start(**call | change)
    assert ";" not in str(refusal.value)  # and nothing else is blamed
    assert path.read_bytes() == before
    assert start(**call).result().metadata["resumed_trajectories"] == 60


@pytest.mark.parametrize(
    ("text", "named"), [(b"my thesis", "not a"), (b"qiskit-numu checkpoint 2\n...", "format 2")]
)
def test_another_file_is_left_alone(path, text, named):
    path.write_bytes(text)
    with pytest.raises(ValueError, match=named):
        start(checkpoint=path)
    assert path.read_bytes() == text


def test_a_folder_holds_the_file(tmp_path):
    start(checkpoint=tmp_path).result()
    assert resume(tmp_path)[1] == 0


def test_a_second_job_is_refused_until_the_first_lets_go(path):
    job = start(shots=400, unraveling=Slow.by(0.005), checkpoint=path)
    wait_until(lambda: finished(job))
    with pytest.raises(RuntimeError, match="in use"):
        start(shots=400, unraveling=Slow(), checkpoint=path)
    job.cancel()
    result, simulated = resume(path, shots=400, unraveling=Slow())
    assert simulated < 400
    assert contents(result) == contents(start(shots=400, unraveling=Slow()).result())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
def test_a_full_disk_does_not_lose_the_result(tmp_path):
    script = """
        import resource, warnings
        expected = contents(start(unraveling=Slow()).result())
        unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
        for room in (0, 3000):
            call = {"unraveling": Slow(), "checkpoint": f"{sys.argv[1]}/{room}"}
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, unlimited[1]))
            with warnings.catch_warnings(record=True) as caught:
                result = start(**call).result()
            resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
            again = start(**call).result()
            print(contents(result) == contents(again) == expected, end=" ")
            print("Could not write" in str(caught[0].message), end=" ")
            print(0 < again.metadata["resumed_trajectories"] < 60)
    """
    assert output_of(script, tmp_path).splitlines() == ["True True False", "True True True"]


def test_the_stored_unraveling_overrules_auto(path):
    start(checkpoint=path, unraveling="rotated", shots=2).result()
    journal = Journal(path)
    header = json.loads(journal.header()) | {"unraveling": "auto", "shots": 60, "trajectories": 60}
    entries = list(journal.entries())
    journal.begin(json.dumps(header).encode())
    for entry in entries:
        journal.append(entry)
    journal.close()
    expected = contents(start(unraveling="rotated").result())
    assert contents(start(checkpoint=path).result()) == expected


def format_1_call(path):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.append(bit_flip(0.25), [1])
    circuit.measure_all()
    options = {"shots": 24, "memory": True, "observables": "ZZ", "unraveling": "naive"}
    return NumuBackend().run(circuit, checkpoint=path, **options).result()


def test_format_1_is_still_read(path):
    shutil.copy(DATA / "format-1.checkpoint", path)
    expected = json.loads((DATA / "format-1.json").read_text())
    result = format_1_call(path)
    assert result.metadata["resumed_trajectories"] == 24
    assert result.results[0].seed_simulator == expected["seed"]
    assert result.get_memory() == expected["memory"]
    parities = [1 if shot in ("00", "11") else -1 for shot in expected["memory"]]
    assert result.get_expectation_values().mean[0] == pytest.approx(np.mean(parities))
    np.testing.assert_allclose(result.get_entanglement().entropy, np.ones((24, 1, 1)))
