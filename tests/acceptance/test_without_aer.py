"""The package in a fresh process that cannot import the optional packages."""

import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import sys

for name in ("qiskit_aer", "qiskit_ibm_runtime", "matplotlib", "pandas", "dask", "distributed"):
    sys.modules[name] = None

import qiskit_numu as numu
import pytest
from qiskit_numu import KrausNoiseModel, NumuBackend, NumuEstimator, NumuSampler

assert "numba" not in sys.modules and "qiskit_numu.studies" not in sys.modules
assert all(hasattr(numu, name) for name in numu.__all__)

from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2

model = numu.KrausNoiseModel()
model.add_gate_noise(numu.bit_flip(1), ["x"])
backend = numu.NumuBackend(noise_model=model, shots=3)
circuit = QuantumCircuit(2)
circuit.x(0)
circuit.sx(1)
circuit.sx(1)
circuit.measure_all()
print(backend.run(transpile(circuit, backend, optimization_level=0)).result().get_counts())
print(numu.NumuSampler(backend).run([circuit]).result()[0].data.meas.get_counts())
print(numu.NumuEstimator(backend).run([(circuit, "ZZ")]).result()[0].data.evs.round(9))
print(type(numu.NumuBackend.from_backend(GenericBackendV2(2)).options.noise_model).__name__)
"""


@pytest.mark.slow
def test_the_package_runs_without_its_extras():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    counts, sampled, value, model = done.stdout.splitlines()
    assert counts == sampled == "{'10': 3}"
    assert value == "-1.0"
    assert model == "KrausNoiseModel"
