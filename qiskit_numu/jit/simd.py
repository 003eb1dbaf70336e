"""SIMD vectors: as many real or complex scalars as fill one vector register.

LLVM's own vectoriser does poorly on rows of 4 to 64 complex numbers, which is where most splits
happen. These few operations compile to AVX-512, AVX2 or NEON, whichever the processor has.

A *lane* is a place in a SIMD vector. The operations from `flip_lanes` on serve dense states, whose
real and imaginary parts lie apart. There each bit of an index belongs to a qubit, and the lowest
bits give the lane. An operation on those bits is a fixed shuffle, behind a branch that goes the
same way for a whole loop.
"""

import itertools
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, register_model

from qiskit_numu.jit.bounds import CHECKED, bare, check
from qiskit_numu.jit.numba_internals import cgutils


def _has_avx512() -> bool:
    if numba.config.CPU_NAME or not numba.config.ENABLE_AVX:
        return False
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot read the features of some processors
        return False


_LANES = 8 if _has_avx512() else 4  # in double precision, which complex vectors always have
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_SHORT_VECTOR = ir.VectorType(ir.FloatType(), 2 * _LANES)
_INT = ir.IntType(32)
_ALIGN = 4  # bytes: a SIMD vector may start at any element


class SimdType(types.Type):
    """A register of scalars; complex ones alternate real and imaginary parts."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.parts = 2 if isinstance(dtype, types.Complex) else 1
        self.vector = _SHORT_VECTOR if dtype == types.float32 else _VECTOR
        self.size = self.vector.count // self.parts  # in elements
        super().__init__(f"{dtype}_simd")


@register_model(SimdType)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: SimdType) -> None:
        super().__init__(manager, kind, kind.vector)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(lanes))(lanes))


def _spread(builder: Any, value: Any, lanes: int = _LANES) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INT(0))
    return _shuffle(builder, vector, [0] * lanes)


def _suffix(vector: Any) -> str:
    """How the names of LLVM's functions spell a vector type."""
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    prototype = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), args)


def _fma(builder: Any, a: Any, b: Any, total: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.{_suffix(a.type)}", a.type, a, b, total)


def _times_i(builder: Any, vector: Any) -> Any:
    swapped = _shuffle(builder, vector, [lane ^ 1 for lane in range(_LANES)])
    return builder.fmul(swapped, _VECTOR([-1.0, 1.0] * (_LANES // 2)))


def _mask(builder: Any, simd: SimdType, count: Any) -> Any:
    lanes = simd.vector.count
    owners = ir.VectorType(count.type, lanes)([lane // simd.parts for lane in range(lanes)])
    return builder.icmp_signed("<", owners, _spread(builder, count, lanes))


def _is_full(builder: Any, simd: SimdType, count: Any) -> Any:
    return builder.icmp_signed(">=", count, count.type(simd.size))


def _locate(context: Any, builder: Any, simd: SimdType, array: Any, start: Any, count: Any) -> Any:
    pointer = builder.gep(bare(builder, array), [start])
    if CHECKED:
        count = builder.select(cgutils.is_neg_int(builder, count), count.type(0), count)
        whole, is_full = count.type(simd.size), _is_full(builder, simd, count)
        check(context, builder, array, pointer, builder.select(is_full, whole, count))
    return builder.bitcast(pointer, simd.vector.as_pointer())


@intrinsic
def simd_size(_: Any, array: Any) -> Any:
    """How many elements of this array fill a SIMD vector."""
    size = SimdType(array.dtype).size
    return types.int64(array), lambda *_: ir.IntType(64)(size)


@intrinsic
def simd_zeros(_: Any, array: Any) -> Any:
    """A SIMD vector of zeros, of this array's element type."""
    simd = SimdType(array.dtype)
    return simd(array), lambda *_: simd.vector(None)


@intrinsic
def load(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Read a SIMD vector at `start`. If only `count` elements are left, the rest of it is zero."""
    simd = SimdType(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        where = _locate(context, builder, simd, *args[:3])
        result = cgutils.alloca_once(builder, simd.vector)
        with builder.if_else(_is_full(builder, simd, args[2])) as (full, partial):
            with full:
                builder.store(builder.load(where, align=_ALIGN), result)
            with partial:
                operands = where, _INT(_ALIGN), _mask(builder, simd, args[2]), simd.vector(None)
                name = f"llvm.masked.load.{_suffix(simd.vector)}.p0"
                builder.store(_call(builder, name, simd.vector, *operands), result)
        return builder.load(result)

    return simd(array, types.int64, types.int64), emit


@intrinsic
def store(_: Any, array: Any, start: Any, count: Any, simd: Any) -> Any:
    """Write a SIMD vector at `start`, but no more than `count` elements of it."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        where = _locate(context, builder, simd, *args[:3])
        with builder.if_else(_is_full(builder, simd, args[2])) as (full, partial):
            with full:
                builder.store(args[3], where, align=_ALIGN)
            with partial:
                operands = args[3], where, _INT(_ALIGN), _mask(builder, simd, args[2])
                name = f"llvm.masked.store.{_suffix(simd.vector)}.p0"
                _call(builder, name, ir.VoidType(), *operands)

    return types.none(array, types.int64, types.int64, simd), emit


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, simd: Any) -> Any:
    """total + factor · simd, for a scalar factor."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if not isinstance(factor, types.Complex):
            return _fma(builder, _spread(builder, args[1], simd.vector.count), args[2], args[0])
        real, imag = (_spread(builder, builder.extract_value(args[1], part)) for part in (0, 1))
        partial = _fma(builder, real, args[2], args[0])
        return _fma(builder, imag, _times_i(builder, args[2]), partial)

    is_like = simd.parts == 1 or isinstance(factor, types.Complex)
    return total(total, simd.dtype if is_like else factor, simd), emit


@intrinsic
def add_imaginary(_: Any, total: Any, factor: Any, simd: Any) -> Any:
    """total + Im(factor) · simd. A sum apart from that for Re(factor) halves the latency."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if total.parts == 1:
            return args[0]
        return _fma(builder, _spread(builder, builder.extract_value(args[1], 1)), args[2], args[0])

    return total(total, factor, simd), emit


@intrinsic
def join_parts(_: Any, real: Any, sign: Any, imaginary: Any) -> Any:
    """real ± i · imaginary, for two SIMD vectors and a sign of 1.0 or −1.0."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if real.parts == 1:
            return args[0]
        return _fma(builder, _spread(builder, args[1]), _times_i(builder, args[2]), args[0])

    return real(real, types.float64, imaginary), emit


@intrinsic
def add_overlaps(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + conj(left) · right, element by element."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if total.parts == 1:
            return _fma(builder, args[1], args[2], args[0])
        real = _shuffle(builder, args[1], [lane & ~1 for lane in range(_LANES)])
        imag = _shuffle(builder, args[1], [lane | 1 for lane in range(_LANES)])
        imag = builder.fmul(imag, _VECTOR([1.0, -1.0] * (_LANES // 2)))
        swapped = _shuffle(builder, args[2], [lane ^ 1 for lane in range(_LANES)])
        return _fma(builder, imag, swapped, _fma(builder, real, args[2], args[0]))

    return total(total, left, right), emit


@intrinsic
def add_squares(_: Any, total: Any, simd: Any) -> Any:
    """Add the squares of real and imaginary parts to those of `total`."""
    return total(total, simd), lambda _, builder, __, a: _fma(builder, a[1], a[1], a[0])


@intrinsic
def simd_sum(_: Any, simd: Any) -> Any:
    """The sum of a SIMD vector's elements."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector, lanes = args[0], simd.vector.count
        while lanes > simd.parts:
            lanes //= 2
            low = _shuffle(builder, vector, list(range(lanes)))
            vector = builder.fadd(low, _shuffle(builder, vector, list(range(lanes, 2 * lanes))))
        parts = [builder.extract_element(vector, _INT(part)) for part in range(simd.parts)]
        return parts[0] if simd.parts == 1 else cgutils.make_anonymous_struct(builder, parts)

    return simd.dtype(simd), emit


def _lane_bits(simd: SimdType) -> list[int]:
    return [1 << k for k in range(simd.size.bit_length() - 1)]


@intrinsic
def count_ones(_: Any, number: Any) -> Any:
    """How many of an integer's bits are set."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def flip_lanes(_: Any, simd: Any, flips: Any) -> Any:
    """Move each lane x to x ^ flips. Higher bits of `flips` are ignored."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        result = cgutils.alloca_once_value(builder, args[0])
        for bit in _lane_bits(simd):
            with builder.if_then(
                cgutils.is_true(builder, builder.and_(args[1], args[1].type(bit)))
            ):
                lanes = [lane ^ bit for lane in range(simd.size)]
                builder.store(_shuffle(builder, builder.load(result), lanes), result)
        return builder.load(result)

    return simd(simd, types.int64), emit


@intrinsic
def lane_factors(_: Any, array: Any, signs: Any, mask: Any, value: Any) -> Any:
    """In lane x: −1 to the count of ones in x & signs, or 0 if x & mask differs from value."""
    simd = SimdType(array.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        integers, size = ir.VectorType(_INT, simd.size), simd.size
        low = [builder.and_(builder.trunc(each, _INT), _INT(size - 1)) for each in args[1:]]
        signs, mask, value = (_spread(builder, each, size) for each in low)
        lanes = integers(list(range(size)))
        ones = _call(builder, f"llvm.ctpop.v{size}i32", integers, builder.and_(lanes, signs))
        is_odd = builder.trunc(ones, ir.VectorType(ir.IntType(1), size))
        factors = builder.select(is_odd, simd.vector([-1.0] * size), simd.vector([1.0] * size))
        is_met = builder.icmp_signed("==", builder.and_(lanes, mask), value)
        return builder.select(is_met, factors, simd.vector(None))

    return simd(array, types.int64, types.int64, types.int64), emit


def _exchange_bits(builder: Any, simd: SimdType, held: list[Any], lanes: list[Any]) -> None:
    """Exchange bit k of the index into `held` with the lane bit `lanes[k]`, unless that is 0."""
    size, order = simd.size, ir.VectorType(_INT, simd.size)
    for k, lane in enumerate(lanes):
        end = builder.append_basic_block()
        switch = builder.switch(lane, end)
        for bit in _lane_bits(simd):
            switch.add_case(lane.type(bit), case := builder.append_basic_block())
            builder.position_at_end(case)
            zeros = order([size + (x ^ bit) if x & bit else x for x in range(size)])
            ones = order([size + x if x & bit else x ^ bit for x in range(size)])
            for low, high in ((held[j], held[j | 1 << k]) for j in range(len(held)) if ~j >> k & 1):
                pair = builder.load(low), builder.load(high)
                builder.store(builder.shuffle_vector(*pair, zeros), low)
                builder.store(builder.shuffle_vector(*pair, ones), high)
            builder.branch(end)
        builder.position_at_end(end)


def _product(builder: Any, matrix: Any, vectors: list[Any], starts: Any = None) -> list[Any]:
    """A square matrix times some SIMD vectors, added to `starts` if there are any."""
    totals = list(starts or [None] * len(vectors))
    for row, column in itertools.product(range(len(vectors)), repeat=2):
        entry = builder.load(builder.gep(matrix, [cgutils.intp_t(row * len(vectors) + column)]))
        pair, total = (_spread(builder, entry, vectors[0].type.count), vectors[column]), totals[row]
        totals[row] = builder.fmul(*pair) if total is None else _fma(builder, *pair, total)
    return totals


def _complex_product(builder: Any, matrices: Any, vectors: list[Any]) -> list[Any]:
    """A complex matrix times complex vectors, with Gauss's three real products in place of four."""
    size = len(vectors) // 2
    reals, imags = vectors[:size], vectors[size:]
    first, second, third = (builder.gep(matrices, [cgutils.intp_t(k * size**2)]) for k in range(3))
    common = _product(builder, first, [*map(builder.fadd, reals, imags)])
    return _product(builder, second, imags, common) + _product(builder, third, reals, common)


@intrinsic
def transform(_: Any, array: Any, strides: Any, lanes: Any, matrix: Any) -> Any:
    """Multiply 2^k SIMD vectors in place by a matrix [2^k, 2^k], for two tuples of k integers.

    Vector j starts at the sum of `strides[b]` over the bits b of j. Bit b of the matrix's index
    acts on that bit of j if `lanes[b]` is 0, and else on the lane bit `lanes[b]`.

    With one more stride, which leads to the imaginary parts, the vectors are complex. A complex
    matrix A + iB is given as the three real ones A, −A − B and B − A.
    """
    simd, is_complex = SimdType(array.dtype), len(strides) > len(lanes)
    multiply, length = (_complex_product, 3) if is_complex else (_product, 1)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        starts, whole = [cgutils.intp_t(0)], cgutils.intp_t(simd.size)
        for stride in cgutils.unpack_tuple(builder, args[1]):
            starts += [builder.add(start, stride) for start in starts]
        places = [_locate(context, builder, simd, args[0], start, whole) for start in starts]
        held = [cgutils.alloca_once_value(builder, builder.load(p, align=_ALIGN)) for p in places]
        entries = check(context, builder, args[3], bare(builder, args[3]), length * 4 ** len(lanes))
        _exchange_bits(builder, simd, held, cgutils.unpack_tuple(builder, args[2]))
        images = multiply(builder, entries, [builder.load(each) for each in held])
        for image, each in zip(images, held, strict=True):
            builder.store(image, each)
        _exchange_bits(builder, simd, held, cgutils.unpack_tuple(builder, args[2]))
        for each, place in zip(held, places, strict=True):
            builder.store(builder.load(each), place, align=_ALIGN)

    return types.none(array, strides, lanes, matrix), emit


@intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    """The product of two SIMD vectors of reals, lane by lane."""
    return left(left, right), lambda _, builder, __, args: builder.fmul(*args)
