"""A circuit's fused gates on a dense state, for a batch of bindings, and the gradient at one.

The gradient is found by the adjoint method. A second state, `backward`, starts as 2 O|ψ⟩ for the
observable O, or on a density operator as the Pauli coefficients of O. From the last gate M to the
first, the overlap of `backward` with the state before M is added to M's adjoint (see
`formulas.kernels`), and M† is applied to `backward`.
"""

from qiskit_numu.jit.kernels import by_scalar, inlined, kernel
from qiskit_numu.jit.simd import count_ones
from qiskit_numu.jit.structs import ByteBuffer, Floats, Ints, Scalars, Struct, as_bytes, copy, take
from qiskit_numu.linalg.matrices import Matrix, adjoint, multiply
from qiskit_numu.linalg.workspace import product_cost
from qiskit_numu.machinery.formulas.kernels import Evaluation, evaluate, pull_back
from qiskit_numu.machinery.interpreter.codes import NONE
from qiskit_numu.methods.dense.kernels import state
from qiskit_numu.methods.dense.kernels.snapshots import DenseObserver, take_snapshot
from qiskit_numu.methods.dense.kernels.state import Dense

COLUMNS = 64  # of the state, that an overlap gathers at a time


class FusedGateRow(Struct):
    """A matrix at `start` in the formulas' numbers, on the site `first` and perhaps `second`."""

    start: int
    first: int
    second: int


class BindingBatch(Struct):
    """`count` bindings, with `angles` [binding, angle] and `values` [binding, observable]."""

    dense: Dense
    observer: DenseObserver
    evaluation: Evaluation
    gates: FusedGateRow
    num_gates: int
    count: int
    num_angles: int
    angles: Floats
    values: Floats
    backward: Dense  # this field and those below are for a gradient
    kept: ByteBuffer  # `slots` density operators
    slots: int
    offsets: Ints
    scratch: Scalars


def find_values(bindings: BindingBatch) -> int:
    """The entry for the values of all bindings."""
    readings = bindings.observer.readings
    for binding in range(bindings.count):
        if bindings.dense.is_stopped:
            break
        evaluate(bindings.evaluation, bindings.angles[binding * bindings.num_angles :])
        _start(bindings.dense)
        for k in range(bindings.num_gates):
            _apply(bindings, k)
        take_snapshot(bindings.dense, bindings.observer, 0)
        size = readings.num_observables
        copy(bindings.values[binding * size :], readings.values, size)
    return 0


def find_gradient(bindings: BindingBatch) -> int:
    """The entry for the gradient of one observable at the first binding."""
    dense, evaluation = bindings.dense, bindings.evaluation
    evaluate(evaluation, bindings.angles)
    _advance(bindings, bindings.num_gates)
    take_snapshot(dense, bindings.observer, 0)
    bindings.values[0] = bindings.observer.readings.values[0]
    _clear(bindings.backward, -1)
    _load_observable(bindings.backward, bindings)
    for k in range(bindings.num_gates - 1, -1, -1):
        state.report_if_due(dense)
        if dense.is_stopped or bindings.backward.is_stopped:
            return 0
        gate = bindings.gates[k]
        size = state.dim_of(dense) if gate.second == NONE else state.dim_of(dense) ** 2
        unitary = Matrix(evaluation.numbers[gate.start :], size, size)
        inverse = adjoint(evaluation.scratch, unitary).data
        _step_back(dense, bindings, k, inverse)
        _add_overlap(bindings, gate, size)
        state.absorb(bindings.backward, inverse, gate.first, gate.second)
        state.flush(bindings.backward)
    for k in range(bindings.num_angles):
        evaluation.gradient[k] = 0.0
    pull_back(evaluation, bindings.angles, evaluation.gradient)
    return 0


@kernel
def _clear(dense: Dense, touched: int) -> None:
    for i in range(dense.nbytes // 8):
        dense.doubles[i] = 0.0
    dense.pending.touched = touched


@kernel
def _start(dense: Dense) -> None:
    """Set the state to |0…0⟩. A density operator then has a 1 for each string of I and Z."""
    is_density, index = state.dim_of(dense) == 4, 0
    _clear(dense, -is_density)
    for _ in range(1 << dense.num_sites if is_density else 1):
        state.set_element(dense, 3 * index, 1.0)
        index = state.next_within(index, (4**dense.num_sites - 1) // 3)


@inlined
def _apply(bindings: BindingBatch, k: int) -> None:
    gate = bindings.gates[k]
    state.absorb(bindings.dense, bindings.evaluation.numbers[gate.start :], gate.first, gate.second)


@inlined
def _slot(bindings: BindingBatch, k: int) -> Ints:
    return take(bindings.kept[k % bindings.slots * bindings.dense.nbytes :], bindings.dense.nbytes)


@kernel
def _advance(bindings: BindingBatch, stop: int) -> None:
    """Run the gates before `stop` from |0…0⟩, and keep the states before the last `slots` gates."""
    _start(bindings.dense)
    for k in range(stop):
        if bindings.dense.is_stopped:
            return
        if k >= stop - bindings.slots:
            state.flush(bindings.dense)
            copy(_slot(bindings, k), as_bytes(bindings.dense.doubles), bindings.dense.nbytes)
        _apply(bindings, k)
    state.flush(bindings.dense)


@kernel
def _undo_gate(dense: Dense, bindings: BindingBatch, k: int, inverse: Scalars) -> None:
    state.absorb(dense, inverse, bindings.gates[k].first, bindings.gates[k].second)
    state.flush(dense)


@kernel
def _recall_state(dense: Dense, bindings: BindingBatch, k: int, inverse: Scalars) -> None:
    """A channel cannot be undone, so take a kept state. If none is left, run the circuit again."""
    if k + 1 < bindings.num_gates and (bindings.num_gates - k - 1) % bindings.slots == 0:
        _advance(bindings, k + 1)
    copy(as_bytes(dense.doubles), _slot(bindings, k), dense.nbytes)


_step_back = by_scalar(_undo_gate, _recall_state)


@kernel
def _image_of_state(backward: Dense, bindings: BindingBatch) -> None:
    """Write 2 O|ψ⟩ to the cleared backward state."""
    for k in range(bindings.observer.num_terms):
        string, factor = bindings.observer.strings[k], 2.0 * bindings.observer.coefficients[k]
        for i in range(1 << backward.num_sites):
            if i & string.mask == string.value:
                sign = state.parity_sign(i & string.signs)
                part = factor * sign * state.element(bindings.dense, i)
                target = i ^ string.flips
                state.set_element(backward, target, state.element(backward, target) + part)


@kernel
def _pauli_coefficients(backward: Dense, bindings: BindingBatch) -> None:
    """Write the Pauli coefficients of O to the cleared backward state."""
    for k in range(bindings.observer.num_terms):
        string, identities = bindings.observer.strings[k], 0
        coefficient = bindings.observer.coefficients[k].real
        for _ in range(1 << count_ones(string.mask)):
            sign = state.parity_sign(string.signs & ~identities)
            backward.doubles[string.flips & ~(3 * identities)] += sign * coefficient
            identities = state.next_within(identities, string.mask)


_load_observable = by_scalar(_image_of_state, _pauli_coefficients)


@kernel
def _add_overlap(bindings: BindingBatch, gate: FusedGateRow, size: int) -> None:
    """Add Σ backward[a, rest] conj(state[b, rest]) to the gate's adjoint [a, b]."""
    dense, offsets, dim = bindings.dense, bindings.offsets, state.dim_of(bindings.dense)
    low, high = gate.first * (dim // 2), max(gate.second, 0) * (dim // 2)
    for a in range(size):
        offsets[a] = a % dim << low | a // dim << high
    rest = dense.elements - 1 & ~offsets[size - 1]
    columns, index = min(COLUMNS, dense.elements // size), 0
    left, length = bindings.scratch, size * columns
    right, part = left[length:], left[2 * length :]
    out = bindings.evaluation.adjoints[gate.start :]
    for _ in range(dense.elements // (size * columns)):
        for j in range(columns):
            for a in range(size):
                left[a * columns + j] = state.element(bindings.backward, index + offsets[a])
                right[j * size + a] = state.element(dense, index + offsets[a]).conjugate()
            index = state.next_within(index, rest)
        multiply(part, Matrix(left, size, columns), right, size)
        for i in range(size * size):
            out[i] += part[i]
    dense.meter.work += product_cost(size, dense.elements // size, size)
