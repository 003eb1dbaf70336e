"""Putting off the work on a dense state, so that each pass over it does much.

Gates and the outcomes of draws are multiplied into one *open product* on up to two sites. When a
third site comes, the product joins a queue. One pass applies the whole queue,
tile by tile, once the next matrix would not fit in the same tiles.
"""

from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.simd import add_scaled, count_ones, load, pack_size, store, zero_pack
from qiskit_numu.jit.structs import Floats, Ints, Scalars, copy
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.matrices import Matrix
from qiskit_numu.machinery.interpreter.codes import NONE
from qiskit_numu.methods.dense.kernels.state import (
    APPLY,
    FEWEST_COLUMNS,
    MATRIX,
    MULTIPLY,
    SLAB,
    TARGETS,
    Dense,
    dim_of,
    gate_cost,
    run_pass,
    wide_cost,
)
from qiskit_numu.methods.dense.layout import TILE_BITS

_product_cost = inlined(costs.pending_product)


@kernel
def absorb(dense: Dense, matrix: Scalars, first: int, second: int) -> None:
    """Apply a matrix on two sites, or on one if `second` is NONE."""
    dim, product, sites = dim_of(dense), dense.product, dense.open_sites
    size, new = dim * dim, 1 + (second != NONE)
    for k in range(dense.pending.width):
        new -= sites[k] == first or sites[k] == second
    if dense.pending.width + new > 2:
        _close(dense)
    if dense.pending.width == 0:
        for i in range(size * size):
            product[i] = 0.0
        for i in range(size):
            product[i * size + i] = 1.0
    before, low = product[size * size :], size * (dim if _digit(dense, first) else 1)
    high = size * (dim + 1) - low  # the strides of the first site's rows, and of the other's
    copy(before, product, size * size)
    if second == NONE:
        for k in range(dim):
            _mix_rows(product[k * high :], Matrix(matrix, dim, size), before[k * high :], low, 0)
    else:
        _digit(dense, second)
        _mix_rows(product, Matrix(matrix, size, size), before, low, high)
    dense.meter.work += _product_cost(dim)


@inlined
def _digit(dense: Dense, site: int) -> int:
    """Which of the open product's sites this is. If it is none yet, it becomes the next."""
    pending = dense.pending
    for k in range(pending.width):
        if dense.open_sites[k] == site:
            return k
    dense.open_sites[pending.width] = site
    pending.width += 1
    return pending.width - 1


@inlined
def _mix_rows(out: Scalars, matrix: Matrix, rows: Scalars, low: int, high: int) -> None:
    """A square matrix times rows of length `matrix.columns`, whose two digits have strides."""
    data, size, length = matrix
    dim = 2 if length == 4 else 4
    for r in range(size):
        for j in range(0, length, pack_size(out)):
            total = zero_pack(out)
            for c in range(size):
                row = load(rows, c % dim * low + c // dim * high + j, length - j)
                total = add_scaled(total, data[r * size + c], row)
            store(out, r % dim * low + r // dim * high + j, length - j, total)


@kernel
def apply_wide(dense: Dense, matrix: Scalars, sites: Ints, width: int) -> None:
    """Apply a matrix on three sites or more."""
    size = 1 << width * (dim_of(dense) // 2)
    _close(dense)
    if size == 8:
        _enqueue(dense, Matrix(matrix, size, size), sites, width)
        return
    _apply_queue(dense)
    dense.pending.live = -1
    length = min(max(size * FEWEST_COLUMNS, SLAB), dense.elements)
    dense.wide, dense.wide_sites, dense.count = matrix, sites, width
    dense.tile_bits = _filled(_bits_of(dense, sites, width), count_ones(length - 1))
    work = wide_cost(dense.elements, size * 4 // dim_of(dense) ** 2)
    run_pass(dense, MULTIPLY, dense.elements // length, work)


@kernel
def settle(dense: Dense) -> None:
    """Apply all that is pending."""
    _close(dense)
    _apply_queue(dense)


@kernel
def _close(dense: Dense) -> None:
    width, dim = dense.pending.width, dim_of(dense)
    if width:
        size, dense.pending.width = dim if width == 1 else dim * dim, 0
        _enqueue(dense, Matrix(dense.product, size, dim * dim), dense.open_sites, width)


@inlined
def _bits_of(dense: Dense, sites: Ints, width: int) -> int:
    bits, dim = 0, dim_of(dense)
    for k in range(width):
        bits |= (dim - 1) << sites[k] * (dim // 2)
    return bits


@inlined
def _filled(bits: int, count: int) -> int:
    """These bits, and the lowest others until there are so many."""
    while count_ones(bits) < count:
        bits |= bits + 1
    return bits


@kernel
def _enqueue(dense: Dense, matrix: Matrix, sites: Ints, width: int) -> None:
    """The matrix is the leading square of `matrix.rows`."""
    pending, bits = dense.pending, _bits_of(dense, sites, width) | dense.always_in_tile
    if count_ones(pending.bits | bits) > TILE_BITS:
        _apply_queue(dense)
    targets, each = dense.targets[pending.queued * TARGETS :], dim_of(dense) // 2
    for k in range(width * each):
        targets[2 + k] = 1 << sites[k // each] * each + k % each
    pending.live |= bits
    targets[0], targets[1] = width * each, pending.live
    _write_real(dense, dense.matrices[pending.queued * MATRIX :], matrix)
    pending.queued += 1
    pending.bits |= bits
    if pending.queued == dense.room:
        _apply_queue(dense)


@inlined
def _write_parts(dense: Dense, out: Floats, matrix: Matrix) -> None:
    """As `transform` takes a complex matrix."""
    data, size, stride = matrix
    for row in range(size):
        for k in range(size):
            value, parts = data[row * stride + k], out[row * size + k :]
            parts[0], parts[size * size] = value.real, -value.real - value.imag
            parts[2 * size * size] = value.imag - value.real


@inlined
def _write_rows(dense: Dense, out: Floats, matrix: Matrix) -> None:
    data, size, stride = matrix
    for row in range(size):
        copy(out[row * size :], data[row * stride :], size)


_write_real = by_scalar(_write_parts, _write_rows)


@kernel
def _apply_queue(dense: Dense) -> None:
    pending, work = dense.pending, 0.0
    if pending.queued:
        for k in range(pending.queued):
            targets = dense.targets[k * TARGETS :]
            nbytes = dense.nbytes >> count_ones(~targets[1] & dense.elements - 1)
            work += gate_cost(nbytes, (1.0 if dim_of(dense) == 4 else 1.6) * (1 << targets[0]))
        count = TILE_BITS if dense.room > 1 else dense.bits
        dense.tile_bits = _filled(pending.bits, count)
        outside = pending.live & ~dense.tile_bits & dense.elements - 1
        run_pass(dense, APPLY, 1 << count_ones(outside), work)
        pending.queued = pending.bits = 0
