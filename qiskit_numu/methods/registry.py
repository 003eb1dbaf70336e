"""The list of methods."""

from qiskit_numu.machinery.interface import Method
from qiskit_numu.methods.dense.method import DenseMethod
from qiskit_numu.methods.heisenberg.method import HeisenbergMethod
from qiskit_numu.methods.mps.method import MpsMethod
from qiskit_numu.methods.near_clifford.method import NearCliffordMethod
from qiskit_numu.methods.stabilizer.method import StabilizerMethod

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        MpsMethod("trajectory", is_density=False),
        MpsMethod("mpdo", is_density=True),
        DenseMethod("statevector", is_density=False),
        DenseMethod("density_matrix", is_density=True),
        StabilizerMethod(),
        HeisenbergMethod(),
        NearCliffordMethod(),
    )
}

TABLEAU_METHOD = "stabilizer"  # the only one that can save a stabilizer state or a Clifford gate
RECORD_ON_REQUEST = ("statevector", "density_matrix")  # record no entanglement unless asked to

# What an MPS or MPDO becomes when one dense array is quicker. That gives the same records.
DENSE_FORMS: dict[str, Method] = {
    "trajectory": DenseMethod("trajectory", is_density=False),
    "mpdo": DenseMethod("mpdo", is_density=True),
}
