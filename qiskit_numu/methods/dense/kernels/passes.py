"""The passes over a dense state. Each takes a share of the tiles; see `layout` and `state`.

`apply_tiles` applies the queue of small matrices in SIMD registers, and `multiply_tiles` one matrix
that is too wide for them. Their tiles are sets of indices that differ only in `tile_bits`. The
other passes are for pure states, and their tiles are `span` consecutive amplitudes.

The lowest bits of an index pick a *lane* within a SIMD vector, and the others pick the vector.
"""

from typing import Any

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.simd import (
    add_overlaps,
    add_scaled,
    add_squares,
    count_ones,
    flip_lanes,
    lane_factors,
    load,
    simd_size,
    simd_sum,
    simd_zeros,
    times,
    transform,
)
from qiskit_numu.jit.structs import Ints, Scalars, take
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.methods.dense.kernels import state
from qiskit_numu.methods.dense.kernels.state import Dense, MaskedPauliRow, Share


def apply_tiles(dense: Dense, share: Share) -> int:
    """Apply all the queued matrices to one tile after another, while it is in the cache."""
    is_complex = dense.elements < 1 << dense.bits
    for number in range(share.first, share.last):
        corner = state.deposit(number, dense.pending.touched & ~dense.tile_bits)
        for k in range(dense.pending.queued):
            targets, matrix = dense.targets[k * state.TARGETS :], dense.matrices[k * state.MATRIX :]
            for i in range((3 if is_complex else 1) << 2 * targets[0]):
                share.matrix[i] = matrix[i]
            _apply(dense, dense.numbers[corner:], targets, share.matrix)
    return 0


@kernel
def _apply(dense: Dense, tile: Scalars, targets: Ints, matrix: Scalars) -> None:
    """Apply one matrix to a tile. `free` is the mask of the bits that are left to loop over."""
    count, touched, bits, imaginary = targets[0], targets[1], targets[2:], dense.elements
    free, is_complex = dense.tile_bits & imaginary - simd_size(tile), dense.tile_bits >= imaginary
    for k in range(count):
        free &= ~bits[k]
    free, a, a_lane = _place(tile, free, bits[0])
    if count == 1:
        return _transform_all(tile, free & touched, (a, imaginary), (a_lane,), matrix)
    free, b, b_lane = _place(tile, free, bits[1])
    if count == 2 and is_complex:
        return _transform_all(tile, free & touched, (a, b, imaginary), (a_lane, b_lane), matrix)
    if count == 2:
        return _transform_all(tile, free, (a, b), (a_lane, b_lane), matrix)
    free, c, c_lane = _place(tile, free, bits[2])
    if count == 3:
        lanes = a_lane, b_lane, c_lane
        return _transform_all(tile, free & touched, (a, b, c, imaginary), lanes, matrix)
    free, d, d_lane = _place(tile, free, bits[3])
    return _transform_all(tile, free, (a, b, c, d), (a_lane, b_lane, c_lane, d_lane), matrix)


@inlined
def _place(tile: Scalars, free: int, bit: int) -> tuple[int, int, int]:
    """The new `free`, and the stride and lane bit with which `transform` acts on an index bit.

    A bit within a SIMD vector has no stride of its own, so it takes the lowest free bit as one.
    """
    if bit >= simd_size(tile):
        return free, bit, 0
    return free & (free - 1), free & -free, bit


@kernel
def _transform_all(tile: Scalars, free: int, strides: Any, lanes: Any, matrix: Scalars) -> None:
    start = 0
    for _ in range(1 << count_ones(free)):
        transform(tile[start:], strides, lanes, matrix)
        start = state.next_within(start, free)


def multiply_tiles(dense: Dense, share: Share) -> int:
    """Gather each tile as a matrix whose rows run over `wide_sites`, and multiply it by `wide`."""
    offsets, each, rows = share.offsets, state.dim_of(dense) // 2, 1
    offsets[0] = 0
    for k in range(dense.count * each):
        for row in range(rows):
            offsets[rows + row] = offsets[row] | 1 << dense.wide_sites[k // each] * each + k % each
        rows *= 2
    across = dense.tile_bits ^ offsets[rows - 1]
    columns = 1 << count_ones(across)
    unfolded = take(share.gathered, 2 * rows * columns)
    image = unfolded[rows * columns :]
    for number in range(share.first, share.last):
        corner, index = state.deposit(number, ~dense.tile_bits), 0
        for column in range(columns):
            for row in range(rows):
                source = corner | offsets[row] | index
                unfolded[row * columns + column] = state.element(dense, source)
            index = state.next_within(index, across)
        multiply(image, Matrix(dense.wide, rows, rows), unfolded, columns)
        for column in range(columns):
            for row in range(rows):
                target = corner | offsets[row] | index
                state.set_element(dense, target, image[row * columns + column])
            index = state.next_within(index, across)
    return 0


@inlined
def _sources(dense: Dense, string: MaskedPauliRow, tile: int) -> tuple[int, int, int]:
    """The SIMD vectors of a tile that pass a string's mask: the first, the free bits, the count."""
    corner, inner = tile * dense.span, dense.span - simd_size(dense.numbers)
    is_met = (corner ^ string.value) & string.mask & -dense.span == 0
    free = inner & ~string.mask
    return corner | string.value & inner, free, is_met << count_ones(free)


def overlap_tiles(dense: Dense, share: Share) -> int:
    """Each tile's part of ⟨ψ|S|ψ⟩, for each masked Pauli string S."""
    for tile in range(share.first, share.last):
        for k in range(dense.count):
            dense.sums[tile * state.STRINGS_AT_ONCE + k] = _overlap(dense, dense.strings[k], tile)
    return 0


@kernel
def _overlap(dense: Dense, string: MaskedPauliRow, tile: int) -> complex:
    reals, imags, step = dense.numbers, dense.numbers[dense.elements :], simd_size(dense.numbers)
    first, free, count = _sources(dense, string, tile)
    flips, signs, index = string.flips, string.signs, 0
    real = imag = simd_zeros(reals)
    for _ in range(count):
        ket, sign = first | index, state.parity_sign((first | index) & signs)
        a, b = load(reals, ket, step), load(imags, ket, step)
        c = flip_lanes(load(reals, ket ^ flips & -step, step), flips)
        d = flip_lanes(load(imags, ket ^ flips & -step, step), flips)
        real = add_scaled(real, sign, add_overlaps(times(c, a), d, b))
        imag = add_scaled(imag, sign, add_scaled(times(c, b), -1.0, times(d, a)))
        index = state.next_within(index, free)
    factors = lane_factors(reals, signs, string.mask, string.value)
    return complex(simd_sum(times(factors, real)), simd_sum(times(factors, imag)))


def weigh_tiles(dense: Dense, share: Share) -> int:
    """The squared norm of each bucket of amplitudes."""
    reals, imags, step = dense.numbers, dense.numbers[dense.elements :], simd_size(dense.numbers)
    first, last = share.first * dense.span, share.last * dense.span
    for bucket in range(first // state.BUCKET, last // state.BUCKET):
        total = simd_zeros(reals)
        for i in range(0, state.BUCKET, step):
            total = add_squares(total, load(reals, bucket * state.BUCKET + i, step))
            total = add_squares(total, load(imags, bucket * state.BUCKET + i, step))
        dense.weights[bucket] = simd_sum(total)
    return 0
