"""The pass that applies the queue of small matrices."""

from typing import Any

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.lanes import count_ones, transform
from qiskit_numu.jit.simd import pack_size
from qiskit_numu.jit.structs import Ints, Scalars
from qiskit_numu.methods.dense.kernels.state import (
    MATRIX,
    TARGETS,
    Dense,
    Share,
    deposit,
    next_within,
)


def apply_tiles(dense: Dense, share: Share) -> int:
    """A tile takes all the matrices while it is in the cache."""
    is_complex = dense.elements < 1 << dense.bits
    for number in range(share.first, share.last):
        corner = deposit(number, dense.pending.live & ~dense.tile_bits)
        for k in range(dense.pending.queued):
            targets, matrix = dense.targets[k * TARGETS :], dense.matrices[k * MATRIX :]
            for i in range((3 if is_complex else 1) << 2 * targets[0]):
                share.matrix[i] = matrix[i]
            _apply(dense, dense.numbers[corner:], targets, share.matrix)
    return 0


@kernel
def _apply(dense: Dense, tile: Scalars, targets: Ints, matrix: Scalars) -> None:
    """`free` has the tile's bits that are left to loop over."""
    count, live, bits, imaginary = targets[0], targets[1], targets[2:], dense.elements
    free, is_complex = dense.tile_bits & imaginary - pack_size(tile), dense.tile_bits >= imaginary
    for k in range(count):
        free &= ~bits[k]
    free, a, a_lane = _place(tile, free, bits[0])
    if count == 1:
        return _transform_all(tile, free & live, (a, imaginary), (a_lane,), matrix)
    free, b, b_lane = _place(tile, free, bits[1])
    if count == 2 and is_complex:
        return _transform_all(tile, free & live, (a, b, imaginary), (a_lane, b_lane), matrix)
    if count == 2:
        return _transform_all(tile, free, (a, b), (a_lane, b_lane), matrix)
    free, c, c_lane = _place(tile, free, bits[2])
    if count == 3:
        lanes = a_lane, b_lane, c_lane
        return _transform_all(tile, free & live, (a, b, c, imaginary), lanes, matrix)
    free, d, d_lane = _place(tile, free, bits[3])
    return _transform_all(tile, free, (a, b, c, d), (a_lane, b_lane, c_lane, d_lane), matrix)


@inlined
def _place(tile: Scalars, free: int, bit: int) -> tuple[int, int, int]:
    """What stays free, a stride and a lane bit. A lane bit borrows the lowest free stride."""
    if bit >= pack_size(tile):
        return free, bit, 0
    return free & (free - 1), free & -free, bit


@kernel
def _transform_all(tile: Scalars, free: int, strides: Any, lanes: Any, matrix: Scalars) -> None:
    start = 0
    for _ in range(1 << count_ones(free)):
        transform(tile[start:], strides, lanes, matrix)
        start = next_within(start, free)
