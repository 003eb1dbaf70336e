"""Counting a kernel's work by the prices of `costs`, so that it knows when to pause."""

from qiskit_numu.jit.kernels import inlined
from qiskit_numu.jit.structs import Struct
from qiskit_numu.linalg import costs

loop_cost, product_cost = inlined(costs.loop), inlined(costs.product)
basis_cost, spectrum_cost = inlined(costs.basis), inlined(costs.spectrum)
mixing_cost, subspace_cost = inlined(costs.mixing), inlined(costs.subspace)


class Meter(Struct):
    """Nanoseconds of counted work."""

    work: float
    deadline: float


@inlined
def is_due(meter: Meter) -> bool:
    """Whether it is time to return to Python."""
    return meter.work > meter.deadline
