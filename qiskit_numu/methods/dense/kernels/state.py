"""A dense state as kernels see it, and how gates reach it. See `layout` for its array.

Gates are put off, so that each pass over the state does much. They, and the outcomes of draws, are
multiplied into one *open product* on up to two sites, with `open_sites[0]` as the least significant
digit. When a third site comes, the product joins a queue. One pass applies the whole queue, tile by
tile, once it is full or the next matrix would not fit in the same tiles.

Each kind of pass is an entry of its own (see `passes`), which takes the state and a share of its
tiles. So it is compiled only if a program needs it, and Python can call it from several threads.
"""

import math

from qiskit_numu.jit import structs
from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.simd import add_scaled, count_ones, load, simd_size, simd_zeros, store
from qiskit_numu.jit.structs import Buffer, Complexes, Floats, Ints, Scalars, ShortFloats, Struct
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.matrices import Matrix, identity
from qiskit_numu.linalg.workspace import Meter, is_due
from qiskit_numu.machinery.interpreter.codes import NONE
from qiskit_numu.methods.dense.layout import GATE_BITS, TILE_BITS

APPLY, MULTIPLY, OVERLAP, WEIGH, NO_PASS = range(5)  # the kinds of pass

QUEUE = 64  # matrices that wait for one pass, at most
TARGETS, MATRIX = 2 + GATE_BITS, 4**GATE_BITS  # the integers and reals that each of them takes
SPAN = 2 ** (TILE_BITS - 1)  # amplitudes in a tile of a pass that takes them in order
STRINGS_AT_ONCE = 64  # one pass finds the expectation values of so many masked Pauli strings
BUCKET = 32  # consecutive amplitudes that are weighed together for sampling
WIDE_TILE, FEWEST_COLUMNS = 2048, 16  # least sizes of a tile that a wide matrix multiplies

gate_cost, read_cost = inlined(costs.dense_gate), inlined(costs.dense_read)
fetch_cost, wide_cost = inlined(costs.dense_fetch), inlined(costs.dense_wide)
_product_cost = inlined(costs.pending_product)


class MaskedPauliRow(Struct):
    """A row of `MaskedPaulis.table`."""

    flips: int
    signs: int
    mask: int
    value: int


class Share(Struct):
    """The tiles `first` to `last` of a pass, and the scratch memory of the thread that has them."""

    first: int
    last: int
    matrix: Scalars
    gathered: Buffer
    offsets: Ints


class Pending(Struct):
    """The sizes of what has not yet been applied to the array."""

    width: int  # the sites of the open product
    queued: int  # the matrices that wait for a pass
    bits: int  # the mask of the index bits that the queued matrices act on
    touched: int  # a mask of index bits, or −1; an element with any other bit set is still zero


class Dense(Struct):
    """The state. Its `Scalars` are elements, but in passes with SIMD vectors they are the reals."""

    num_sites: int
    bits: int
    elements: int
    span: int  # SPAN, or all the elements if they are fewer
    nbytes: int
    is_single: int
    numbers: Scalars  # the array, for the passes with SIMD vectors
    doubles: Floats  # the same memory, for all other kernels
    singles: ShortFloats

    pending: Pending
    product: Scalars  # the open product, and as much scratch
    open_sites: Ints
    room: int  # the capacity of the queue
    targets: Ints  # [queued, TARGETS]: a matrix's count of bits, `touched` after it, and its bits
    matrices: Floats  # [queued, MATRIX]
    always_in_tile: int

    kind: int  # of the present pass
    tiles: int
    work: float
    tile_bits: int  # for APPLY and MULTIPLY: the bits that vary within a tile
    wide: Scalars  # for MULTIPLY: a matrix, and the sites that it acts on
    wide_sites: Ints
    count: int  # of those sites, or of the strings
    strings: MaskedPauliRow
    own_strings: MaskedPauliRow  # scratch
    sums: Complexes  # from OVERLAP: [tile, STRINGS_AT_ONCE]
    weights: Floats  # from WEIGH: [bucket]

    entries: Ints  # the address of each kind of pass
    share: Share
    callback: int  # runs the present pass from Python, and reports
    longest: float  # the most work that a pass may take without the callback
    is_stopped: int  # whether the callback has failed, so that the numbers mean nothing
    meter: Meter


@kernel
def run_pass(dense: Dense, kind: int, tiles: int, work: float) -> None:
    """Run a pass, whose arguments the caller has written to the fields of the state."""
    dense.kind, dense.tiles, dense.work = kind, tiles, work + fetch_cost(dense.nbytes)
    dense.meter.work += dense.work
    if dense.work > dense.longest or is_due(dense.meter):
        _ask_python(dense)
    else:
        dense.share.first, dense.share.last = 0, tiles
        structs.call_entry(dense.entries[kind], dense, dense.share)


@kernel
def report_if_due(dense: Dense) -> None:
    """Let Python report, and stop the run, in the middle of a step."""
    if is_due(dense.meter):
        dense.kind = NO_PASS
        _ask_python(dense)


@kernel
def _ask_python(dense: Dense) -> None:
    """Call back. If that fails, all passes are skipped and the interpreter pauses at once."""
    if not dense.is_stopped:
        dense.is_stopped = 1
        structs.call_back(dense.callback)
    if dense.is_stopped:
        dense.meter.deadline = -math.inf


@inlined
def dim_of(dense: Dense) -> int:
    """The elements for each site, as a constant: 2 if they are complex, and 4 if they are real."""
    return 32 // structs.item_bytes(dense.product)


@inlined
def parity_sign(bits: int) -> float:
    """−1 if an odd number of bits is set, and else 1."""
    return 1.0 - 2.0 * (count_ones(bits) & 1)


@inlined
def next_within(index: int, bits: int) -> int:
    """The next larger index that has only these bits. After the last comes 0."""
    return (index - bits) & bits


@kernel
def deposit(number: int, bits: int) -> int:
    """Move the bits of a number, the lowest first, to the places of the set bits of `bits`."""
    index = 0
    while number:
        index |= (bits & -bits) * (number & 1)
        bits, number = bits & (bits - 1), number >> 1
    return index


@inlined
def _number(dense: Dense, index: int) -> float:
    return dense.singles[index] if dense.is_single else dense.doubles[index]


@inlined
def _set_number(dense: Dense, index: int, value: float) -> None:
    if dense.is_single:
        dense.singles[index] = value
    else:
        dense.doubles[index] = value


@inlined
def _amplitude(dense: Dense, index: int) -> complex:
    return complex(_number(dense, index), _number(dense, dense.elements + index))


@inlined
def _set_amplitude(dense: Dense, index: int, value: complex) -> None:
    _set_number(dense, index, value.real)
    _set_number(dense, dense.elements + index, value.imag)


element, set_element = by_scalar(_amplitude, _number), by_scalar(_set_amplitude, _set_number)


@kernel
def absorb(dense: Dense, matrix: Scalars, first: int, second: int) -> None:
    """Multiply a matrix into the open product. It acts on one site if `second` is NONE."""
    dim, product, sites = dim_of(dense), dense.product, dense.open_sites
    size, new = dim * dim, 1 + (second != NONE)
    for k in range(dense.pending.width):
        new -= sites[k] == first or sites[k] == second
    if dense.pending.width + new > 2:
        _enqueue_product(dense)
    if dense.pending.width == 0:
        identity(product, size)
    before, low = product[size * size :], size * (dim if _digit(dense, first) else 1)
    high = size * (dim + 1) - low  # the strides of the first site's rows, and of the other's
    structs.copy(before, product, size * size)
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
    """Multiply rows of length `matrix.columns` by a square matrix.

    In both the input and the output, row a + dim·b starts at a·low + b·high.
    """
    data, size, length = matrix
    dim = 2 if length == 4 else 4
    for r in range(size):
        for j in range(0, length, simd_size(out)):
            total = simd_zeros(out)
            for c in range(size):
                row = load(rows, c % dim * low + c // dim * high + j, length - j)
                total = add_scaled(total, data[r * size + c], row)
            store(out, r % dim * low + r // dim * high + j, length - j, total)


@kernel
def apply_wide(dense: Dense, matrix: Scalars, sites: Ints, width: int) -> None:
    """Apply a matrix on three sites or more."""
    size = 1 << width * (dim_of(dense) // 2)
    _enqueue_product(dense)
    if size == 8:
        _enqueue(dense, Matrix(matrix, size, size), sites, width)
        return
    _apply_queue(dense)
    dense.pending.touched = -1
    length = min(max(size * FEWEST_COLUMNS, WIDE_TILE), dense.elements)
    dense.wide, dense.wide_sites, dense.count = matrix, sites, width
    dense.tile_bits = _filled(_bits_of(dense, sites, width), count_ones(length - 1))
    work = wide_cost(dense.elements, size * 4 // dim_of(dense) ** 2)
    run_pass(dense, MULTIPLY, dense.elements // length, work)


@kernel
def flush(dense: Dense) -> None:
    """Apply the open product and the queue to the array."""
    _enqueue_product(dense)
    _apply_queue(dense)


@kernel
def _enqueue_product(dense: Dense) -> None:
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
    """Add the lowest other bits to a mask, until it has `count` of them."""
    while count_ones(bits) < count:
        bits |= bits + 1
    return bits


@kernel
def _enqueue(dense: Dense, matrix: Matrix, sites: Ints, width: int) -> None:
    """Queue the leading square of a matrix. First apply the queue if they cannot share tiles."""
    pending, bits = dense.pending, _bits_of(dense, sites, width) | dense.always_in_tile
    if count_ones(pending.bits | bits) > TILE_BITS:
        _apply_queue(dense)
    targets, each = dense.targets[pending.queued * TARGETS :], dim_of(dense) // 2
    for k in range(width * each):
        targets[2 + k] = 1 << sites[k // each] * each + k % each
    pending.touched |= bits
    targets[0], targets[1] = width * each, pending.touched
    _write_real(dense, dense.matrices[pending.queued * MATRIX :], matrix)
    pending.queued += 1
    pending.bits |= bits
    if pending.queued == dense.room:
        _apply_queue(dense)


@inlined
def _write_parts(dense: Dense, out: Floats, matrix: Matrix) -> None:
    """Write a complex matrix A + iB as A, −A − B and B − A, which `transform` takes."""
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
        structs.copy(out[row * size :], data[row * stride :], size)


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
        outside = pending.touched & ~dense.tile_bits & dense.elements - 1
        run_pass(dense, APPLY, 1 << count_ones(outside), work)
        pending.queued = pending.bits = 0
