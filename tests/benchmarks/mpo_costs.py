"""Holds `mpo.building_work` against the clock. It should be near the truth, or else above it."""

import time

import numpy as np
from qiskit.quantum_info import random_unitary

from qiskit_numu.frontend.operations import LoweredCircuit, Noise, ProductSum
from qiskit_numu.machinery.interpreter.representations import DensityOperator, Wide
from qiskit_numu.machinery.tensors.mpo import MpoBuilder, building_work
from qiskit_numu.noise.forms import PauliMixture


def mixture(letters, weights=None):
    """A channel of these strings. By default all but the first are equally likely."""
    weights = np.r_[4.0 * len(letters), np.ones(len(letters) - 1)] if weights is None else weights
    channel = PauliMixture(weights / weights.sum(), letters.astype(np.uint8))
    return Noise(tuple(range(letters.shape[1])), channel)


def all_strings(width):
    return np.arange(4**width)[:, None] >> 2 * np.arange(width) & 3


def main():
    rng = np.random.default_rng(0)
    multiplexer = np.zeros((256, 9, 2, 2), complex)
    for case, term in enumerate(multiplexer):
        term[0], bits = random_unitary(2, seed=case).data, case >> np.arange(8) & 1
        term[np.arange(1, 9), bits, bits] = 1
    for name, operation in {
        "depolarizing on 8": mixture(all_strings(8)),
        "any Pauli channel on 8": mixture(all_strings(8), rng.random(4**8)),
        "300 strings on 20": mixture(rng.integers(4, size=(300, 20))),
        "single errors on 200": mixture(np.vstack([k * np.eye(200) for k in (1, 2, 3)])),
        "12 products on 10": ProductSum(tuple(range(10)), rng.random((12, 10, 2, 2)) + 0j),
        "multiplexer on 9": ProductSum(tuple(range(9)), multiplexer),
    }.items():
        start, qubits = time.process_time(), operation.qubits
        MpoBuilder(DensityOperator()).build(Wide(qubits, operation), qubits)
        seconds = time.process_time() - start
        work = building_work(LoweredCircuit(len(qubits), 0, 0, [operation]), 4)
        print(f"{name:24} forecast {1e-9 * work:.3f} s, took {seconds:.3f} s")


if __name__ == "__main__":
    main()
