"""A result, a noise model and an unraveling that commit 8ef4141 pickled."""

import pickle
from pathlib import Path

import numpy as np

from qiskit_numu import NumuBackend, brickwork_circuit


def test_they_load_and_work():
    old = pickle.loads((Path(__file__).parent / "data/first-release.pickle").read_bytes())
    values = old["result"].get_expectation_values()
    assert old["result"].get_counts() == old["counts"] and values.mean.tolist() == old["mean"]
    assert np.isnan(values.truncation_error).all()
    assert old["result"].get_entanglement().entropy.shape == (7, 1, 2)
    circuit = brickwork_circuit(3, 2, seed=1).measure_all(inplace=False)
    again = NumuBackend(**old["options"]).run(circuit, shots=7, seed_simulator=1, observables="IZI")
    assert np.allclose(again.result().get_expectation_values().mean, old["mean"])
