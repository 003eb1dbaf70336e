"""What a matrix decomposition works with: scratch memory, truncation settings, and a meter.

Kernels add their counted work to the `Meter`, by the formulas of `costs`, which are compiled here.
When the count passes the meter's deadline, they pause and return to Python.
"""

import math

import numpy as np

from qiskit_numu.jit.kernels import inlined
from qiskit_numu.jit.structs import Buffer, FloatBuffer, IntBuffer, Struct, address_of
from qiskit_numu.linalg import costs

PANEL_SIZE = 256  # matrices with no longer side than this may be copied into panels
_PADDING = 16  # at most so many columns complete a panel
_LAPACK_ROOM = 80  # elements of scratch for LAPACK, per row or column
_LAPACK_LIMIT = 2**31 - 1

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


def aligned(size: int, scalar: type) -> np.ndarray:
    """An uninitialised array that starts on a cache line."""
    itemsize = 16 if scalar is complex else 8
    raw = np.empty(size * itemsize + 64, np.uint8)
    start = -address_of(raw) % 64
    return raw[start : start + size * itemsize].view(scalar)


def with_headroom(size: int) -> int:
    """How many elements to allocate, so that a buffer seldom grows. Small ones get more spare."""
    return max(int(size * (4 if size < 2**16 else 1.5)), 64)


class Workspace(Struct):
    """Serves matrices of up to `capacity` elements; each of the four matrix buffers holds one."""

    capacity: int
    threshold: float  # the largest relative weight that a truncating split may drop
    cap: int  # the largest rank that it may keep
    has_lifted: int  # whether the last split of an MPDO rescaled a basis operator
    isometry: Buffer  # where a split leaves its orthonormal rows
    operand: Buffer
    basis: Buffer
    factor: Buffer
    panels: Buffer  # a padded copy of a matrix; see `orthonormal`
    panel_sums: Buffer  # for `orthonormal.project_out`
    weights: FloatBuffer  # one per row of the matrix at hand; eigenvalues come largest first
    order: IntBuffer
    scalars: Buffer  # for LAPACK and the eigensolver
    reals: FloatBuffer  # likewise
    meter: Meter

    def resize(self, capacity: int, scalar: type) -> None:
        """Allocate for a new capacity. No content survives."""
        capacity = -(-capacity // 8) * 8
        side = math.isqrt(capacity) + 1
        self.capacity = capacity
        # gesdd needs the most. Pages that no routine touches cost no physical memory.
        room = (2 if scalar is complex else 5) * capacity + 2 * _LAPACK_ROOM * side
        panels = min(capacity, PANEL_SIZE**2) + (PANEL_SIZE + 2) * _PADDING
        rest = aligned(4 * capacity + panels + min(room, _LAPACK_LIMIT), scalar)
        matrices, rest = rest[: 4 * capacity].reshape(4, capacity), rest[4 * capacity :]
        self.isometry, self.operand = matrices[0], matrices[1]
        self.basis, self.factor = matrices[2], matrices[3]
        self.panel_sums, self.panels = rest[: 2 * _PADDING], rest[2 * _PADDING : panels]
        self.scalars = rest[panels:]
        self.reals = np.empty(min(5 * capacity + 16 * side, _LAPACK_LIMIT))
        self.weights = np.empty(2 * side + 2 * PANEL_SIZE)
        self.order = np.empty(8 * side + PANEL_SIZE, np.int64)

    @staticmethod
    def bytes_for(capacity: int, scalar: type) -> int:
        """About how much memory `resize` takes."""
        return capacity * (6 * 16 + 5 * 8 if scalar is complex else 14 * 8)
