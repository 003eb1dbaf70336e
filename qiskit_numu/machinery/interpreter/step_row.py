"""The table of steps in a kernel."""

from qiskit_numu.jit.structs import Struct


class StepRow(Struct):
    """A `Step`, as kernels read it."""

    code: int
    site: int
    width: int
    direction: int
    count: int
    target: int
    scalars: int
    reals: int
    indices: int
    rule: int
    angles: int
    hint: int
