"""A circuit's blocks on a dense state, for one binding after another, and their gradient.

Going back, a second state holds the observable: O|ψ⟩ twice over, or for a density operator the
Pauli coefficients of O. A block's adjoint is its overlap with the state before the block.
"""

from qiskit_numu.jit.buffers import ByteBuffer, take
from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.simd import count_ones
from qiskit_numu.jit.structs import Floats, Ints, Scalars, Struct, as_bytes, copy
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.linalg.workspace import product_cost
from qiskit_numu.machinery.formulas.kernels import Evaluation, adjoint, evaluate, pull_back
from qiskit_numu.machinery.interpreter.codes import NONE
from qiskit_numu.methods.dense.kernels.pending import absorb, settle
from qiskit_numu.methods.dense.kernels.snapshots import Observer, take_snapshot
from qiskit_numu.methods.dense.kernels.state import (
    Dense,
    dim_of,
    element,
    next_within,
    report_if_due,
    set_element,
)

COLUMNS = 64  # of the state, that an overlap gathers at a time


class BlockRow(Struct):
    """A matrix at `start` in the formulas' numbers, on one site or two."""

    start: int
    first: int
    second: int


class Loop(Struct):
    """`count` bindings, with `angles` [binding, angle] and `values` [binding, observable]."""

    dense: Dense
    observer: Observer
    evaluation: Evaluation
    blocks: BlockRow
    num_blocks: int
    count: int
    num_angles: int
    angles: Floats
    values: Floats
    pulled: Dense  # this field and those below are for a gradient
    kept: ByteBuffer  # `slots` density operators
    slots: int
    offsets: Ints
    scratch: Scalars


def find_values(loop: Loop) -> int:
    """The entry for the values of all bindings."""
    readings = loop.observer.readings
    for binding in range(loop.count):
        if loop.dense.is_stopped:
            break
        evaluate(loop.evaluation, loop.angles[binding * loop.num_angles :])
        _start(loop.dense)
        for k in range(loop.num_blocks):
            _apply(loop, k)
        take_snapshot(loop.dense, loop.observer, 0, False)
        size = readings.num_observables
        copy(loop.values[binding * size :], readings.values, size)
    return 0


def find_gradient(loop: Loop) -> int:
    """The entry for the gradient of one observable at the first binding."""
    dense, evaluation = loop.dense, loop.evaluation
    evaluate(evaluation, loop.angles)
    _advance(loop, loop.num_blocks)
    take_snapshot(dense, loop.observer, 0, False)
    loop.values[0] = loop.observer.readings.values[0]
    _clear(loop.pulled, -1)
    _load_observable(loop.pulled, loop)
    for k in range(loop.num_blocks - 1, -1, -1):
        report_if_due(dense)
        if dense.is_stopped or loop.pulled.is_stopped:
            return 0
        block = loop.blocks[k]
        size = dim_of(dense) if block.second == NONE else dim_of(dense) ** 2
        inverse = adjoint(evaluation.scratch, evaluation.numbers[block.start :], size)
        _step_back(dense, loop, k, inverse)
        _add_overlap(loop, block, size)
        absorb(loop.pulled, inverse, block.first, block.second)
        settle(loop.pulled)
    for k in range(loop.num_angles):
        evaluation.gradient[k] = 0.0
    pull_back(evaluation, loop.angles, evaluation.gradient)
    return 0


@kernel
def _clear(dense: Dense, live: int) -> None:
    for i in range(dense.nbytes // 8):
        dense.doubles[i] = 0.0
    dense.pending.live = live


@kernel
def _start(dense: Dense) -> None:
    """Set the state to |0…0⟩. A density operator then has a 1 for each string of I and Z."""
    is_density, index = dim_of(dense) == 4, 0
    _clear(dense, -is_density)
    for _ in range(1 << dense.num_sites if is_density else 1):
        set_element(dense, 3 * index, 1.0)
        index = next_within(index, (4**dense.num_sites - 1) // 3)


@inlined
def _apply(loop: Loop, k: int) -> None:
    block = loop.blocks[k]
    absorb(loop.dense, loop.evaluation.numbers[block.start :], block.first, block.second)


@inlined
def _slot(loop: Loop, k: int) -> Ints:
    return take(loop.kept[k % loop.slots * loop.dense.nbytes :], loop.dense.nbytes)


@kernel
def _advance(loop: Loop, stop: int) -> None:
    """Run the blocks before `stop`, and keep the states before as many of the last as fit."""
    _start(loop.dense)
    for k in range(stop):
        if loop.dense.is_stopped:
            return
        if k >= stop - loop.slots:
            settle(loop.dense)
            copy(_slot(loop, k), as_bytes(loop.dense.doubles), loop.dense.nbytes)
        _apply(loop, k)
    settle(loop.dense)


@kernel
def _undo(dense: Dense, loop: Loop, k: int, inverse: Scalars) -> None:
    absorb(dense, inverse, loop.blocks[k].first, loop.blocks[k].second)
    settle(dense)


@kernel
def _recall(dense: Dense, loop: Loop, k: int, inverse: Scalars) -> None:
    """A channel cannot be undone. Once the kept states are used up, the circuit runs again."""
    if k + 1 < loop.num_blocks and (loop.num_blocks - k - 1) % loop.slots == 0:
        _advance(loop, k + 1)
    copy(as_bytes(dense.doubles), _slot(loop, k), dense.nbytes)


_step_back = by_scalar(_undo, _recall)


@kernel
def _image_of_state(pulled: Dense, loop: Loop) -> None:
    for k in range(loop.observer.num_terms):
        word, factor = loop.observer.words[k], 2.0 * loop.observer.coefficients[k]
        for i in range(1 << pulled.num_sites):
            if i & word.mask == word.value:
                part = (
                    factor * (1.0 - 2.0 * (count_ones(i & word.signs) & 1)) * element(loop.dense, i)
                )
                set_element(pulled, i ^ word.flips, element(pulled, i ^ word.flips) + part)


@kernel
def _pauli_coefficients(pulled: Dense, loop: Loop) -> None:
    for k in range(loop.observer.num_terms):
        word, identities = loop.observer.words[k], 0
        for _ in range(1 << count_ones(word.mask)):
            sign = 1.0 - 2.0 * (count_ones(word.signs & ~identities) & 1)
            pulled.doubles[word.flips & ~(3 * identities)] += (
                sign * loop.observer.coefficients[k].real
            )
            identities = next_within(identities, word.mask)


_load_observable = by_scalar(_image_of_state, _pauli_coefficients)


@kernel
def _add_overlap(loop: Loop, block: BlockRow, size: int) -> None:
    """Add Σ pulled[a, rest] conj(state[b, rest]) to the block's adjoint [a, b]."""
    dense, offsets, dim = loop.dense, loop.offsets, dim_of(loop.dense)
    for a in range(size):
        offsets[a] = a % dim << block.first * (dim // 2) | a // dim << max(block.second, 0) * (
            dim // 2
        )
    rest = dense.elements - 1 & ~offsets[size - 1]
    columns, index = min(COLUMNS, dense.elements // size), 0
    left, right, part = (
        loop.scratch,
        loop.scratch[size * columns :],
        loop.scratch[2 * size * columns :],
    )
    out = loop.evaluation.adjoints[block.start :]
    for _ in range(dense.elements // (size * columns)):
        for j in range(columns):
            for a in range(size):
                left[a * columns + j] = element(loop.pulled, index + offsets[a])
                right[j * size + a] = element(dense, index + offsets[a]).conjugate()
            index = next_within(index, rest)
        multiply(part, Matrix(left, size, columns), right, size)
        for i in range(size * size):
            out[i] += part[i]
    dense.meter.work += product_cost(size, dense.elements // size, size)
