"""The pass that applies the queue of small matrices."""

from typing import Any

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.lanes import count_ones, transform
from qiskit_numu.jit.simd import load, pack_size, store
from qiskit_numu.jit.structs import Ints, Scalars
from qiskit_numu.methods.dense.kernels.state import (
    MATRIX,
    TARGETS,
    Dense,
    Share,
    deposit,
    next_within,
)
from qiskit_numu.methods.dense.layout import RUN_BITS


def sweep_tiles(dense: Dense, share: Share) -> int:
    """A tile is copied together first: its runs lie powers of two apart, which caches dislike."""
    is_whole = dense.tiles == 1
    for number in range(share.first, share.last):
        corner = dense.numbers[deposit(number, ~dense.tile_bits) :]
        if not is_whole:
            _move_tile(share.tile, corner, dense.tile_bits, True)
        for k in range(dense.pending.queued):
            targets, matrix = dense.targets[k * TARGETS :], dense.matrices[k * MATRIX :]
            for i in range(1 << 2 * targets[0]):
                share.matrix[i] = matrix[i]
            _apply(corner if is_whole else share.tile, dense.tile_bits, targets, share.matrix)
        if not is_whole:
            _move_tile(share.tile, corner, dense.tile_bits, False)
    return 0


@kernel
def _move_tile(tile: Scalars, corner: Scalars, bits: int, is_gathering: bool) -> None:
    start, step = 0, pack_size(tile)
    for run in range(1 << count_ones(bits) - RUN_BITS):
        near, far = tile[run << RUN_BITS :], corner[start:]
        source, target = (far, near) if is_gathering else (near, far)
        for i in range(0, 1 << RUN_BITS, step):
            store(target, i, step, load(source, i, step))
        start = next_within(start, bits >> RUN_BITS << RUN_BITS)


@kernel
def _apply(tile: Scalars, bits: int, targets: Ints, matrix: Scalars) -> None:
    """`free` has the tile's bits that are left to loop over."""
    free = (1 << count_ones(bits)) - pack_size(tile)
    for k in range(targets[0]):
        free &= ~_in_tile(targets[1 + k], bits)
    free, a, a_lane = _place(tile, free, _in_tile(targets[1], bits))
    free, b, b_lane = _place(tile, free, _in_tile(targets[2], bits))
    if targets[0] == 2:
        return _transform_all(tile, free, (a, b), (a_lane, b_lane), matrix)
    free, c, c_lane = _place(tile, free, _in_tile(targets[3], bits))
    if targets[0] == 3:
        return _transform_all(tile, free, (a, b, c), (a_lane, b_lane, c_lane), matrix)
    free, d, d_lane = _place(tile, free, _in_tile(targets[4], bits))
    return _transform_all(tile, free, (a, b, c, d), (a_lane, b_lane, c_lane, d_lane), matrix)


@inlined
def _in_tile(bit: int, bits: int) -> int:
    return 1 << count_ones(bits & (bit - 1))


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
