"""Workers on a cluster start together, often from an install that they cannot write to."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qiskit_numu

SCRIPT = """
import qiskit_numu
from qiskit import QuantumCircuit
circuit = QuantumCircuit(2)
circuit.x(0)
circuit.cx(0, 1)
circuit.measure_all()
print(qiskit_numu.__file__, qiskit_numu.NumuBackend().run(circuit, shots=3).result().get_counts())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache by XDG_CACHE_HOME")
def test_two_processes_compile_at_once_from_a_read_only_install(tmp_path):
    package = tmp_path / "site" / "qiskit_numu"
    source = Path(qiskit_numu.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()  # unlike a permission, a file stops root too
    before = sorted(package.rglob("*"))
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, **pipes)
        for _ in range(2)
    ]
    outputs, notices = zip(*(each.communicate(timeout=400) for each in processes), strict=True)
    assert outputs == (f"{package / '__init__.py'} {{'11': 3}}\n",) * 2
    assert sorted("compiling" in notice for notice in notices) == [False, True]
    assert sorted(package.rglob("*")) == before
