import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate, RXGate, XGate
from qiskit.quantum_info import SparsePauliOp, random_clifford, random_unitary

from qiskit_numu.checkpoint.digest import digest
from tests.execution.helpers import output_of

KNOBS = range(16)


def everything(changed=None):
    """A circuit with one of each kind of instruction, of which one can be changed a little."""
    k = [int(knob == changed) for knob in KNOBS]
    circuit = QuantumCircuit(3, 3)
    circuit.rx(Parameter("a") * 2 + Parameter("b") + k[0], 0)
    circuit.cx(k[1], 2)
    circuit.unitary(random_unitary(4, seed=k[2]), [0, 1])
    inner = QuantumCircuit(1)
    inner.rz(1 + 1e-9 * k[3], 0)
    circuit.append(inner.to_gate(), [0])
    circuit.append(XGate().control(2, ctrl_state=k[4], annotated=False), [0, 1, 2])
    circuit.append(RXGate(0.3).power(2 + k[5], annotated=True), [0])
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XX", "XY"][k[6]]), 0.1), [0, 1])
    circuit.append(random_clifford(2, seed=k[7]), [0, 1])
    circuit.delay(1, 0, unit=["ns", "us"][k[8]])
    circuit.x(0, label=["a", "b"][k[9]])
    circuit.measure(0, k[10])
    with circuit.if_test((circuit.clbits[k[11]], 1)):
        circuit.x(0)
    with circuit.for_loop(range(2 + k[12])) as turn:
        circuit.rx(turn, 0)
    flag = circuit.add_var("flag", expr.equal(circuit.cregs[0], k[13]))
    with circuit.while_loop([expr.logic_and, expr.logic_or][k[14]](flag, circuit.clbits[0])):
        circuit.measure(0, 0)
    with circuit.switch(circuit.cregs[0]) as case:
        with case(k[15]):
            circuit.x(0)
        with case(case.DEFAULT):
            circuit.h(0)
    return circuit


def test_every_change_shows():
    assert len({digest(everything(knob)) for knob in [None, *KNOBS]}) == len(KNOBS) + 1


@pytest.mark.slow
def test_the_same_circuit_has_the_same_digest_in_every_process():
    script = "from tests.checkpoint.test_digest import *; print(digest(everything()))"
    assert digest(everything()) == digest(everything()) == output_of(script).strip()
