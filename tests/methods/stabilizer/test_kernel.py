"""The sampler with tableaus against plain Stim, and XORs against the evaluator."""

import itertools

import numpy as np
import pytest
import stim
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit.classical import expr, types
from qiskit.quantum_info import Clifford, Pauli

from qiskit_numu import NumuBackend
from qiskit_numu.frontend.classical import Memory
from qiskit_numu.frontend.operations import Compute
from qiskit_numu.methods.stabilizer import classical
from tests.benchmarks.clifford_jobs import xor_ghz

NAMES = {"h": "H", "s": "S", "sdg": "S_DAG", "sx": "SQRT_X", "sxdg": "SQRT_X_DAG", "y": "Y"}
NAMES |= {"cx": "CX", "cz": "CZ", "cy": "CY", "iswap": "ISWAP", "swap": "SWAP", "measure": "M"}


@pytest.mark.parametrize("width", [2, 63, 64, 65, 128, 200, 530])
def test_stim_can_follow_each_shot(width):
    """Stim is forced to our outcomes, which it refuses if one is impossible."""
    rng, circuit, gates = np.random.default_rng(width), QuantumCircuit(width, 10 * width), []
    for bit, name in enumerate(rng.choice(list(NAMES), 10 * width)):
        qubits = rng.choice(width, 1 + (name[0] == "c" or "swap" in name), replace=False).tolist()
        getattr(circuit, name)(*qubits, *[bit] * (name == "measure"))
        gates.append((NAMES[name], qubits))
    circuit.save_stabilizer(pershot=True)
    result = NumuBackend().run(circuit, shots=4, memory=True, seed_simulator=1).result()
    coins = []
    for shot, state in zip(result.get_memory(), result.data()["stabilizer"], strict=True):
        theirs = stim.TableauSimulator()
        theirs.set_num_qubits(width)
        for bit, (name, qubits) in zip(shot[::-1], gates, strict=True):
            if name == "M":
                coins += [bit == "1"] * (theirs.peek_z(qubits[0]) == 0)
                theirs.postselect_z(qubits[0], desired_value=bit == "1")
            else:
                theirs.do(stim.CircuitInstruction(name, qubits))
        for label in Clifford(state.clifford).to_labels(mode="S"):
            string = stim.PauliString(label[0] + Pauli(label[1:]).to_label()[::-1])
            assert theirs.peek_observable_expectation(string) == 1
    assert abs(sum(coins) - len(coins) / 2) <= 2 * len(coins) ** 0.5


def test_paulis_under_running_xors():
    job = xor_ghz()
    backend = NumuBackend(method="automatic", noise_model=job.noise_model, seed_simulator=3)
    result = backend.run(job.circuit, shots=40_000).result()
    assert result.results[0].metadata["method"] == "stabilizer"
    differing = sum(count for key, count in result.get_counts().items() if key[0] != key[1])
    assert differing / 40_000 == pytest.approx((1 - 0.98**50) / 2, abs=0.01)


BITS = ClassicalRegister(4)
PAIR = ClassicalRegister(bits=BITS[2:])


@pytest.mark.parametrize(
    ("value", "is_parity"),
    [
        (expr.bit_xor(BITS[0], expr.logic_not(BITS[3])), True),
        (expr.equal(BITS[0], BITS[1]), True),
        (expr.not_equal(expr.index(BITS, 2), expr.bit_not(BITS[1])), True),
        (expr.bit_not(expr.bit_xor(PAIR, 2)), True),
        (expr.bit_xor(expr.cast(BITS, types.Uint(2)), PAIR), True),
        (expr.cast(PAIR, types.Bool()), False),
        (expr.equal(PAIR, 2), False),
        (expr.bit_and(BITS[0], BITS[1]), False),
        (expr.index(BITS, PAIR), False),
    ],
)
def test_parities_are_what_the_evaluator_gives(value, is_parity):
    target = expr.lift(BITS[0] if value.type == types.Bool() else PAIR)
    step = Compute(Memory(4, None).store(target, value, {bit: k for k, bit in enumerate(BITS)}))
    rows = np.array(list(itertools.product([0, 1], repeat=4)), np.uint8)
    bits = rows.T.copy()
    classical.compute(step, bits, np.arange(16) != 5)
    for row in [*rows[:5], *rows[6:]]:
        step.function(row)
    assert (rows == bits.T).all()
    assert (classical.as_parities(step) is not None) == is_parity
