"""A worker runs only the work of the very same package."""

import multiprocessing
import pickle
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

import qiskit_numu
from qiskit_numu import version
from qiskit_numu.execution import executors
from tests.execution.helpers import Slow, contents, start


class Explosive:
    def __reduce__(self):
        return pytest.fail, ("this was unpickled",)


def test_another_version_is_refused_before_anything_is_unpickled(monkeypatch):
    packed, ours = SimpleNamespace(**executors.pack(Explosive())), version.VERSION
    monkeypatch.setattr(version, "VERSION", "99.0")
    with pytest.raises(RuntimeError, match=rf"version {ours} .* version 99\.0 .*Install the same"):
        executors.unpack(packed)


@pytest.mark.slow
@pytest.mark.parametrize("edited", [False, True])
def test_a_worker_is_judged_by_its_sources_and_not_by_their_place(tmp_path, monkeypatch, edited):
    source = Path(qiskit_numu.__file__).parent
    package = shutil.copytree(source, tmp_path / "qiskit_numu")
    (package / "machinery/interpreter/program-checkpoint.py").write_text("left by an editor")
    if edited:
        with (package / "machinery/interpreter/program.py").open("a") as file:
            file.write("LOOP_LIMIT = 3\n")
    expected = contents(start().result())
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])  # a spawned worker takes it over
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        job = start(executor=executor)
        if edited:
            with pytest.raises(RuntimeError, match=r"sources \w+.*worker.*sources \w+"):
                job.result(240)
        else:
            assert contents(job.result(240)) == expected


def test_a_worker_from_before_parcels_is_named_as_the_cause():
    class Old(ThreadPoolExecutor):
        def submit(self, _, task):
            return super().submit(lambda: pickle.loads(pickle.dumps(task)).watch)

    with Old() as executor, pytest.raises(RuntimeError, match="worker has another version"):
        start(executor=executor).result()


def test_the_executors_own_pickler_carries_an_unraveling_that_has_no_module():
    cloudpickle = pytest.importorskip("cloudpickle")

    class Local(Slow):
        pass

    class Cloud(ThreadPoolExecutor):
        def submit(self, function, task):
            return super().submit(function, pickle.loads(cloudpickle.dumps(task)))

    with Cloud(2) as executor:
        result = start(executor=executor, unraveling=Local()).result()
    assert contents(result) == contents(start(unraveling=Local()).result())
