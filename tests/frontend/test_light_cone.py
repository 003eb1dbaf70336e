"""Pruning changes nothing that was asked for, and leaves out all that it can see is idle."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CCZGate, CXGate, HGate, RZZGate, SwapGate
from qiskit.quantum_info import Pauli, random_unitary

from qiskit_numu import KrausNoiseModel, NumuEstimator, amplitude_damping, depolarizing, phase_flip
from qiskit_numu.frontend.light_cone import light_cone, masks_of
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.frontend.simplify import simplify
from tests.acceptance.test_agreement import random_channel
from tests.frontend.lowered_reference import distribution_of, state_of

WIDTH = 4


def random_circuit(rng, branching):
    circuit = QuantumCircuit(WIDTH, WIDTH)
    for qubit in range(WIDTH):
        circuit.unitary(random_unitary(2, seed=rng), [qubit])
    damping = amplitude_damping(0.3)
    for kind in rng.integers(0, 12 + branching, 9):
        a, b, c, _ = rng.permutation(WIDTH).tolist()
        if kind == 12:
            with circuit.if_test((c, 1)):
                circuit.reset(a) if rng.random() < 0.5 else circuit.ch(a, b)
            continue
        operation = [
            *(CXGate(), RZZGate(0.7), HGate(), CCZGate(), SwapGate(), Reset(), Measure()),
            *(depolarizing(0.3, 2), depolarizing(0.3, 3), phase_flip(0.2)),
            depolarizing(0.2, 2).compose(damping.tensor(damping)),
            random_channel(rng, 2, 3, 0.5),
        ][kind]
        clbits = [b] if isinstance(operation, Measure) else []
        circuit.append(operation, [a, b, c][: operation.num_qubits], clbits)
    circuit.measure(int(rng.integers(WIDTH)), 0)
    return circuit


@pytest.mark.slow
@pytest.mark.parametrize("branching", [False, True])
def test_values_and_counts_stay(branching):
    rng, left_out = np.random.default_rng(branching), 0
    for _ in range(60):
        lowered = lower(random_circuit(rng, branching), None)
        label = "".join(rng.choice(list("IIIXYZZ"), WIDTH))
        observed = masks_of(read_observables(label, WIDTH))
        for with_counts in (False, True):
            pruned = light_cone(lowered, observed, with_counts)
            difference = state_of(pruned) - state_of(lowered)
            assert abs(np.trace(difference @ Pauli(label).to_matrix())) < 1e-10
            left_out += len(lowered.body) - len(pruned.body)
        assert distribution_of(pruned) == pytest.approx(distribution_of(lowered), abs=1e-9)
    assert left_out > 300


def kicked_line(width, steps):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(0.4, range(width))
        circuit.rzz(0.4, range(width - 1), range(1, width))
    return circuit


def test_commuting_gates_and_their_noise_do_not_widen_the_cone():
    noise, damping = KrausNoiseModel(), amplitude_damping(0.1)
    noise.add_gate_noise(depolarizing(0.1, 2).compose(damping.tensor(damping)), "rzz")
    observed = masks_of(read_observables("I" * 20 + "Z" + "I" * 20, 41))
    pruned = simplify(light_cone(lower(kicked_line(41, 4), noise), observed, False))
    assert pruned.active == tuple(range(17, 24))


def test_the_estimator_simulates_only_the_cone():
    estimator = NumuEstimator(options={"method": "trajectory"})
    wide, narrow = (
        estimator.run([(kicked_line(width, 6), "I" * (width - 1) + "Z")]).result()[0]
        for width in (60, 7)
    )
    assert wide.data.evs == pytest.approx(narrow.data.evs)
    assert wide.metadata["simulator_metadata"][0]["max_bond_dimension"] <= 8
