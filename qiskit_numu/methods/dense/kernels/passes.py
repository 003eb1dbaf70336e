"""The passes that take a pure state's amplitudes in order: for words, and for sampling.

The pass that applies the queue of small matrices.

The pass that applies a matrix too wide for the registers.
"""

from typing import Any

from qiskit_numu.jit.buffers import take
from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.simd import (
    add_overlaps,
    add_scaled,
    add_squares,
    count_ones,
    flip_lanes,
    lane_factors,
    load,
    pack_size,
    store,
    sum_pack,
    times,
    transform,
    zero_pack,
)
from qiskit_numu.jit.structs import Ints, Scalars
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.methods.dense.kernels.state import (
    KEEP,
    LOT,
    MATRIX,
    TARGETS,
    WORDS_AT_ONCE,
    Dense,
    Share,
    WordRow,
    deposit,
    dim_of,
    element,
    next_within,
    set_element,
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


def multiply_tiles(dense: Dense, share: Share) -> int:
    """Gather each tile as a slab, whose rows run over the matrix's sites."""
    offsets, each, rows = share.offsets, dim_of(dense) // 2, 1
    offsets[0] = 0
    for k in range(dense.count * each):
        for row in range(rows):
            offsets[rows + row] = offsets[row] | 1 << dense.wide_sites[k // each] * each + k % each
        rows *= 2
    across = dense.tile_bits ^ offsets[rows - 1]
    columns = 1 << count_ones(across)
    slab = take(share.slabs, 2 * rows * columns)
    image = slab[rows * columns :]
    for number in range(share.first, share.last):
        corner, index = deposit(number, ~dense.tile_bits), 0
        for column in range(columns):
            for row in range(rows):
                slab[row * columns + column] = element(dense, corner | offsets[row] | index)
            index = next_within(index, across)
        multiply(image, Matrix(dense.wide, rows, rows), slab, columns)
        for column in range(columns):
            for row in range(rows):
                set_element(dense, corner | offsets[row] | index, image[row * columns + column])
            index = next_within(index, across)
    return 0


@inlined
def _sources(dense: Dense, word: WordRow, tile: int) -> tuple[int, int, int]:
    """The packs of a tile that a word acts on: the first, the bits that vary, and how many."""
    corner, inner = tile * dense.span, dense.span - pack_size(dense.numbers)
    is_met = (corner ^ word.value) & word.mask & -dense.span == 0
    free = inner & ~word.mask
    return corner | word.value & inner, free, is_met << count_ones(free)


@inlined
def _sign(bits: int) -> float:
    return 1.0 - 2.0 * (count_ones(bits) & 1)


def overlap_tiles(dense: Dense, share: Share) -> int:
    """Each tile's part of ⟨ψ|word|ψ⟩, for each word."""
    for tile in range(share.first, share.last):
        for k in range(dense.count):
            dense.sums[tile * WORDS_AT_ONCE + k] = _overlap(dense, dense.words[k], tile)
    return 0


@kernel
def _overlap(dense: Dense, word: WordRow, tile: int) -> complex:
    reals, imags, step = dense.numbers, dense.numbers[dense.elements :], pack_size(dense.numbers)
    first, free, count = _sources(dense, word, tile)
    flips, signs, index = word.flips, word.signs, 0
    real = imag = zero_pack(reals)
    for _ in range(count):
        ket, sign = first | index, _sign((first | index) & signs)
        a, b = load(reals, ket, step), load(imags, ket, step)
        c = flip_lanes(load(reals, ket ^ flips & -step, step), flips)
        d = flip_lanes(load(imags, ket ^ flips & -step, step), flips)
        real = add_scaled(real, sign, add_overlaps(times(c, a), d, b))
        imag = add_scaled(imag, sign, add_scaled(times(c, b), -1.0, times(d, a)))
        index = next_within(index, free)
    factors = lane_factors(reals, signs, word.mask, word.value)
    return complex(sum_pack(times(factors, real)), sum_pack(times(factors, imag)))


def word_tiles(dense: Dense, share: Share) -> int:
    """KEEP copies what the words read to the spare array. ADD then adds their images."""
    for tile in range(share.first, share.last):
        for k in range(dense.count):
            if dense.kind == KEEP:
                _keep(dense, dense.words[k], tile)
            else:
                _add(dense, dense.words[k], tile, dense.coefficients[k])
    return 0


@kernel
def _keep(dense: Dense, word: WordRow, tile: int) -> None:
    first, free, count = _sources(dense, word, tile)
    step, index = pack_size(dense.numbers), 0
    for _ in range(2 * count):
        store(dense.spare, first | index, step, load(dense.numbers, first | index, step))
        index = next_within(index, free | dense.elements)


@kernel
def _add(dense: Dense, word: WordRow, tile: int, coefficient: complex) -> None:
    """Add what lands in this tile."""
    reals, imags, step = dense.numbers, dense.numbers[dense.elements :], pack_size(dense.numbers)
    kept_reals, kept_imags = dense.spare, dense.spare[dense.elements :]
    flips, signs, index = word.flips, word.signs, 0
    first, free, count = _sources(dense, word, tile ^ flips >> count_ones(dense.span - 1))
    factors = lane_factors(reals, signs, word.mask, word.value)
    for _ in range(count):
        source = first | index
        target, sign = source ^ flips & -step, _sign(source & signs)
        x, y = sign * coefficient.real, sign * coefficient.imag
        a = flip_lanes(times(factors, load(kept_reals, source, step)), flips)
        b = flip_lanes(times(factors, load(kept_imags, source, step)), flips)
        store(reals, target, step, add_scaled(add_scaled(load(reals, target, step), x, a), -y, b))
        store(imags, target, step, add_scaled(add_scaled(load(imags, target, step), x, b), y, a))
        index = next_within(index, free)


def weigh_tiles(dense: Dense, share: Share) -> int:
    """The squared norm of each lot."""
    reals, imags, step = dense.numbers, dense.numbers[dense.elements :], pack_size(dense.numbers)
    for lot in range(share.first * dense.span // LOT, share.last * dense.span // LOT):
        total = zero_pack(reals)
        for i in range(0, LOT, step):
            total = add_squares(total, load(reals, lot * LOT + i, step))
            total = add_squares(total, load(imags, lot * LOT + i, step))
        dense.weights[lot] = sum_pack(total)
    return 0
