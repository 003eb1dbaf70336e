import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from qiskit_numu.frontend.observables import Term, read_observables


@pytest.mark.parametrize(
    "value",
    [
        "-XIZ",
        Pauli("-XIZ"),
        SparsePauliOp(["XIZ", "XIZ"], [-1 + 2j, -2j]),
        -SparseObservable("XIZ"),
        {"XIZ": -1},
    ],
)
def test_every_form_gives_the_same_terms(value):
    expected = (Term(-1.0, "ZX", (0, 2)),)
    assert read_observables(value, 3) == (expected,)
    assert read_observables([value, "III"], 3) == (expected, (Term(1.0, "", ()),))


def test_projectors_are_kept():
    assert read_observables("+I0", 3) == ((Term(1.0, "0+", (0, 2)),),)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("ZZZ", "3 qubits, but the circuit has 2"),
        (["ZZ", SparseObservable("Z")], "Observable 1 acts on 1"),
        ("ZQ", "not a Pauli label"),
        (Pauli("iZZ"), "not Hermitian"),
        (SparseObservable.from_list([("ZZ", np.nan)]), "NaN"),
        (SparsePauliOp(["ZZ"], np.array([Parameter("a")], dtype=object)), "Bind"),
    ],
)
def test_bad_observable_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        read_observables(value, 2)


def test_other_types_are_refused():
    with pytest.raises(TypeError, match="Pauli label"):
        read_observables(3, 2)
