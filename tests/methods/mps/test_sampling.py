"""Terminal measurements of a wide MPS, where shots soon stop sharing their outcomes."""

import pytest

from qiskit_numu import NumuBackend, brickwork_circuit
from qiskit_numu.machinery.interpreter.shots import CHUNK


@pytest.mark.parametrize("has_certain_bits", [False, True])
def test_trying_outcomes_draws_the_same_shots_as_working_out_both(has_certain_bits):
    """A chunk of 31 shots is too small to try outcomes, and a shot's random numbers are its own."""
    circuit = brickwork_circuit(48, 5, seed=1)
    if has_certain_bits:
        circuit.reset([20, 23, 26])
        circuit.x(23)
    circuit.measure_all()
    backend = NumuBackend(method="trajectory", seed_simulator=5, trajectories=1, memory=True)
    few, many = (backend.run(circuit, shots=n).result().get_memory() for n in (31, CHUNK))
    assert len(set(few)) == 31
    assert few == many[:31]
