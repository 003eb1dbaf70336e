"""A dense state as kernels see it, and how they start a pass over it; see `layout`.

Each kind of pass is an entry of its own, which takes the state and a share of its tiles. So it is
compiled only if a program needs it, and Python can call it from several threads.
"""

import math

from qiskit_numu.jit.buffers import Buffer
from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.structs import (
    Complexes,
    Floats,
    Ints,
    Scalars,
    ShortFloats,
    Struct,
    call_back,
    call_entry,
    item_bytes,
)
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.workspace import Meter, is_due
from qiskit_numu.methods.dense.layout import GATE_BITS, TILE_BITS

APPLY, MULTIPLY, OVERLAP, WEIGH, KEEP, ADD, NO_PASS = range(7)  # the kinds of pass

QUEUE = 64  # matrices that wait for one pass, at most
TARGETS, MATRIX = 2 + GATE_BITS, 4**GATE_BITS  # the room for each of them
SPAN = 2 ** (TILE_BITS - 1)  # amplitudes in a tile of a pass that takes them in order
WORDS_AT_ONCE = 64  # whose expectation values one pass finds
LOT = 32  # consecutive amplitudes that are weighed together for sampling
SLAB, FEWEST_COLUMNS = 2048, 16  # the elements that a wide matrix multiplies at a time

gate_cost, read_cost = inlined(costs.dense_gate), inlined(costs.dense_read)
fetch_cost, wide_cost = inlined(costs.dense_fetch), inlined(costs.dense_wide)


class WordRow(Struct):
    """A row of `Words.table`."""

    flips: int
    signs: int
    mask: int
    value: int


class Share(Struct):
    """The tiles `first` to `last` of a pass, and the scratch memory of the thread that has them."""

    first: int
    last: int
    matrix: Scalars
    slabs: Buffer
    offsets: Ints


class Pending(Struct):
    """How much is still to be applied to the numbers; see the module of that name."""

    width: int  # the sites of the open product
    queued: int  # the matrices that wait for a pass
    bits: int  # those that they act on
    live: int  # an element whose index has any other bit is zero, as its site is still in |0⟩


class Dense(Struct):
    """`Scalars` are elements, except in the passes that use packs: there they are the reals."""

    num_sites: int
    bits: int
    elements: int
    span: int
    nbytes: int
    is_single: int
    numbers: Scalars  # the array, for the passes that use packs
    doubles: Floats  # the same memory, for all other kernels
    singles: ShortFloats
    spare: Scalars  # as long as the array, if the program has words

    pending: Pending
    product: Scalars  # the open product, and as much scratch
    open_sites: Ints
    room: int  # in the queue
    targets: Ints  # [queued, TARGETS]: a matrix's count of bits, `live` after it, and its bits
    matrices: Floats  # [queued, MATRIX]
    always_in_tile: int

    kind: int  # of the present pass
    tiles: int
    work: float
    tile_bits: int  # for APPLY and MULTIPLY: the bits that vary within a tile
    wide: Scalars  # for MULTIPLY: a matrix, and the bits that it acts on
    wide_sites: Ints
    count: int  # of those sites, or of the words
    words: WordRow
    coefficients: Complexes
    own_words: WordRow  # scratch
    sums: Complexes  # from OVERLAP: [tile, WORDS_AT_ONCE]
    weights: Floats  # from WEIGH: [lot]

    entries: Ints  # the address of each kind of pass
    share: Share
    callback: int  # runs the present pass from Python, and reports
    longest: float  # the most work that a pass may take without that
    is_stopped: int  # whether the callback has failed, so that the numbers mean nothing
    meter: Meter


@kernel
def run_pass(dense: Dense, kind: int, tiles: int, work: float) -> None:
    """Run a pass whose arguments are in place."""
    dense.kind, dense.tiles, dense.work = kind, tiles, work + fetch_cost(dense.nbytes)
    dense.meter.work += dense.work
    if dense.work > dense.longest or is_due(dense.meter):
        _ask_python(dense)
    else:
        dense.share.first, dense.share.last = 0, tiles
        call_entry(dense.entries[kind], dense, dense.share)


@kernel
def report_if_due(dense: Dense) -> None:
    """Let Python report, and stop the run, in the middle of a step."""
    if is_due(dense.meter):
        dense.kind = NO_PASS
        _ask_python(dense)


@kernel
def _ask_python(dense: Dense) -> None:
    """After a failure all passes are skipped, and the interpreter pauses at the next step."""
    if not dense.is_stopped:
        dense.is_stopped = 1
        call_back(dense.callback)
    if dense.is_stopped:
        dense.meter.deadline = -math.inf


@inlined
def dim_of(dense: Dense) -> int:
    """The elements for each site, as a constant: 2 if they are complex, and 4 if they are real."""
    return 32 // item_bytes(dense.product)


@inlined
def next_within(index: int, bits: int) -> int:
    """The next larger index that has only these bits. After the last comes 0."""
    return (index - bits) & bits


@kernel
def deposit(number: int, bits: int) -> int:
    """Index `number` among those that have only these bits."""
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
