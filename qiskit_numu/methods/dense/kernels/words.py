"""The passes that take a pure state's amplitudes in order: for words, and for sampling."""

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.lanes import count_ones, flip_lanes, lane_factors, times
from qiskit_numu.jit.simd import (
    add_overlaps,
    add_scaled,
    add_squares,
    load,
    pack_size,
    store,
    sum_pack,
    zero_pack,
)
from qiskit_numu.methods.dense.kernels.state import (
    KEEP,
    LOT,
    WORDS_AT_ONCE,
    Dense,
    Share,
    WordRow,
    next_within,
)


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
