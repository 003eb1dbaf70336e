"""Packs of reals whose index is a row of bits, as in a dense state.

The lowest bits of an index are its *lane*: its place in a pack. Each operation on those bits is a
fixed shuffle, behind a branch that goes the same way for a whole loop.
"""

import itertools
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qiskit_numu.jit.bounds import bare, check
from qiskit_numu.jit.numba_internals import cgutils
from qiskit_numu.jit.simd import _ALIGN, _INT, PackType, _call, _fma, _locate, _shuffle, _spread


def _lane_bits(pack: PackType) -> list[int]:
    return [1 << k for k in range(pack.size.bit_length() - 1)]


@intrinsic
def count_ones(_: Any, number: Any) -> Any:
    """How many of an integer's bits are set."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def flip_lanes(_: Any, pack: Any, flips: Any) -> Any:
    """Move each lane x to x ^ flips. Higher bits of `flips` are ignored."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        result = cgutils.alloca_once_value(builder, args[0])
        for bit in _lane_bits(pack):
            with builder.if_then(
                cgutils.is_true(builder, builder.and_(args[1], args[1].type(bit)))
            ):
                lanes = [lane ^ bit for lane in range(pack.size)]
                builder.store(_shuffle(builder, builder.load(result), lanes), result)
        return builder.load(result)

    return pack(pack, types.int64), emit


@intrinsic
def lane_factors(_: Any, array: Any, signs: Any, mask: Any, value: Any) -> Any:
    """In lane x: −1 to the count of ones in x & signs, or 0 if x & mask differs from value."""
    pack = PackType(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        integers, size = ir.VectorType(_INT, pack.size), pack.size
        low = [builder.and_(builder.trunc(each, _INT), _INT(size - 1)) for each in args[1:]]
        signs, mask, value = (_spread(builder, each, size) for each in low)
        lanes = integers(list(range(size)))
        ones = _call(builder, f"llvm.ctpop.v{size}i32", integers, builder.and_(lanes, signs))
        is_odd = builder.trunc(ones, ir.VectorType(ir.IntType(1), size))
        factors = builder.select(is_odd, pack.vector([-1.0] * size), pack.vector([1.0] * size))
        is_met = builder.icmp_signed("==", builder.and_(lanes, mask), value)
        return builder.select(is_met, factors, pack.vector(None))

    return pack(array, types.int64, types.int64, types.int64), emit


def _trade(builder: Any, pack: PackType, held: list[Any], lanes: list[Any]) -> None:
    """Exchange bit k of the packs' numbers with the lane bit `lanes[k]`, unless that is 0."""
    size, order = pack.size, ir.VectorType(_INT, pack.size)
    for k, lane in enumerate(lanes):
        end = builder.append_basic_block()
        switch = builder.switch(lane, end)
        for bit in _lane_bits(pack):
            switch.add_case(lane.type(bit), block := builder.append_basic_block())
            builder.position_at_end(block)
            zeros = order([size + (x ^ bit) if x & bit else x for x in range(size)])
            ones = order([size + x if x & bit else x ^ bit for x in range(size)])
            for low, high in ((held[j], held[j | 1 << k]) for j in range(len(held)) if ~j >> k & 1):
                pair = builder.load(low), builder.load(high)
                builder.store(builder.shuffle_vector(*pair, zeros), low)
                builder.store(builder.shuffle_vector(*pair, ones), high)
            builder.branch(end)
        builder.position_at_end(end)


def _product(builder: Any, matrix: Any, packs: list[Any], starts: Any = None) -> list[Any]:
    """A square matrix times some packs, added to `starts` if there are any."""
    totals = list(starts or [None] * len(packs))
    for row, column in itertools.product(range(len(packs)), repeat=2):
        entry = builder.load(builder.gep(matrix, [cgutils.intp_t(row * len(packs) + column)]))
        pair, total = (_spread(builder, entry, packs[0].type.count), packs[column]), totals[row]
        totals[row] = builder.fmul(*pair) if total is None else _fma(builder, *pair, total)
    return totals


def _complex_product(builder: Any, matrices: Any, packs: list[Any]) -> list[Any]:
    """Gauss's way, with three real products in place of four."""
    size = len(packs) // 2
    reals, imags = packs[:size], packs[size:]
    first, second, third = (builder.gep(matrices, [cgutils.intp_t(k * size**2)]) for k in range(3))
    common = _product(builder, first, [*map(builder.fadd, reals, imags)])
    return _product(builder, second, imags, common) + _product(builder, third, reals, common)


@intrinsic
def transform(_: Any, array: Any, strides: Any, lanes: Any, matrix: Any) -> Any:
    """Multiply 2^k packs in place by a matrix [2^k, 2^k], for two tuples of k integers.

    Pack j starts at the sum of `strides[b]` over the bits b of j. Bit b of the matrix's index acts
    on that bit of j if `lanes[b]` is 0, and else on the lane bit `lanes[b]`.

    With one more stride, which leads to the imaginary parts, the packs are complex. A complex
    matrix A + iB is given as the three real ones A, −A − B and B − A.
    """
    pack, is_complex = PackType(array.dtype), len(strides) > len(lanes)
    multiply, length = (_complex_product, 3) if is_complex else (_product, 1)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        starts, whole = [cgutils.intp_t(0)], cgutils.intp_t(pack.size)
        for stride in cgutils.unpack_tuple(builder, args[1]):
            starts += [builder.add(start, stride) for start in starts]
        places = [_locate(context, builder, pack, args[0], start, whole) for start in starts]
        held = [cgutils.alloca_once_value(builder, builder.load(p, align=_ALIGN)) for p in places]
        entries = check(context, builder, args[3], bare(builder, args[3]), length * 4 ** len(lanes))
        _trade(builder, pack, held, cgutils.unpack_tuple(builder, args[2]))
        images = multiply(builder, entries, [builder.load(each) for each in held])
        for image, each in zip(images, held, strict=True):
            builder.store(image, each)
        _trade(builder, pack, held, cgutils.unpack_tuple(builder, args[2]))
        for each, place in zip(held, places, strict=True):
            builder.store(builder.load(each), place, align=_ALIGN)

    return types.none(array, strides, lanes, matrix), emit


@intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    """The product of two packs of reals, lane by lane."""
    return left(left, right), lambda _, builder, __, args: builder.fmul(*args)
