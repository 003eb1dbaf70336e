"""The scratch memory and settings of matrix decompositions.

Counting a kernel's work by the prices of `costs`, so that it knows when to pause.
"""

import math

import numpy as np

from qiskit_numu.jit.buffers import Buffer, FloatBuffer, IntBuffer
from qiskit_numu.jit.kernels import inlined
from qiskit_numu.jit.structs import Struct, address_of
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


STRIP_SIZE = 256  # matrices with no longer side than this may be copied into strips
_PADDING = 16  # at most so many columns complete a strip
_LAPACK_BLOCK = 80  # room for LAPACK's panels, per row or column
_LAPACK_LIMIT = 2**31 - 1


def aligned(size: int, scalar: type) -> np.ndarray:
    """An uninitialised array that starts on a cache line."""
    itemsize = 16 if scalar is complex else 8
    raw = np.empty(size * itemsize + 64, np.uint8)
    start = -address_of(raw) % 64
    return raw[start : start + size * itemsize].view(scalar)


def with_headroom(size: int) -> int:
    """How many elements to allocate, so that a buffer grows seldom, the more so while small."""
    return max(int(size * (4 if size < 2**16 else 1.5)), 64)


class Workspace(Struct):
    """Serves matrices of up to `capacity` elements; each of the four matrix buffers holds one."""

    capacity: int
    threshold: float  # the largest relative weight that a truncating split may drop
    cap: int  # the largest rank that it may keep
    has_lifted: int  # whether the last split left a basis without its norm; see `density_split`
    isometry: Buffer  # where a split leaves its orthonormal rows
    operand: Buffer
    basis: Buffer
    factor: Buffer
    strips: Buffer  # a matrix, padded; see the module of that name
    strip_sums: Buffer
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
        room = (2 if scalar is complex else 5) * capacity + 2 * _LAPACK_BLOCK * side
        strips = min(capacity, STRIP_SIZE**2) + (STRIP_SIZE + 2) * _PADDING
        rest = aligned(4 * capacity + strips + min(room, _LAPACK_LIMIT), scalar)
        matrices, rest = rest[: 4 * capacity].reshape(4, capacity), rest[4 * capacity :]
        self.isometry, self.operand = matrices[0], matrices[1]
        self.basis, self.factor = matrices[2], matrices[3]
        self.strip_sums, self.strips = rest[: 2 * _PADDING], rest[2 * _PADDING : strips]
        self.scalars = rest[strips:]
        self.reals = np.empty(min(5 * capacity + 16 * side, _LAPACK_LIMIT))
        self.weights = np.empty(2 * side + 2 * STRIP_SIZE)
        self.order = np.empty(8 * side + STRIP_SIZE, np.int64)

    @staticmethod
    def bytes_for(capacity: int, scalar: type) -> int:
        """About how much memory `resize` takes."""
        return capacity * (6 * 16 + 5 * 8 if scalar is complex else 14 * 8)
