"""Going back over a network's tape, for the derivative of its value by each gate's matrix.

A tensor's *adjoint* is the derivative of the value by it. It takes the tensor's place on the tape.
No decomposition is differentiated. A split M = U R, with R = T Q for a triangular T and orthonormal
rows Q, is taken to change as the matrices of its rank can. A change of M along u_k ⊗ q_l could be
given to either factor. It goes to the heavier of the bond's values k and l: to column l of U if
l < k, and else to row k of R. On the lighter value, a later split could drop it.
"""

from qiskit_numu.jit.kernels import DONE, GROW, NO_CONVERGENCE, inlined, kernel
from qiskit_numu.jit.structs import Floats, Ints, Struct, copy, take
from qiskit_numu.linalg import lapack
from qiskit_numu.linalg.matrices import Matrix, multiply, scale, transpose
from qiskit_numu.linalg.orthonormal import cholesky_qr
from qiskit_numu.methods.heisenberg.kernels import network as networks
from qiskit_numu.methods.heisenberg.kernels.network import Network, Note

_PLAIN, _TRANSPOSED, _UPPER, _RIGHT = ord("N"), ord("T"), ord("U"), ord("R")

Four = tuple[int, int, int, int]


class Reversal(Struct):
    """`places` locates each node's adjoint on the tape. `derivatives` mirrors `matrices`."""

    network: Network
    places: Ints
    matrices: Floats
    derivatives: Floats


def go_back(reversal: Reversal) -> int:
    """Use up the tape's notes, last first."""
    network, tape = reversal.network, reversal.network.tape
    while tape.num_notes:
        note = tape.notes[tape.num_notes - 1]
        takes = 2 if note.kind >= networks.MERGE else 0 if note.kind == networks.RESIZE else 1
        first = tape.notes[tape.num_notes - 1 - takes]
        if not networks.has_room(network, 0, _room(note, first, takes), 0):
            return GROW
        if note.kind == networks.RESIZE:
            own = _numbers(reversal, note.start, 4)
            own[0], own[1], own[2], own[3] = _adjoint(reversal, note.node, 1)[0], 0.0, 0.0, 0.0
            reversal.places[note.node] = note.start
        elif note.kind == networks.PERMUTE:
            _put_back(reversal, first, _adjoint(reversal, first.node, first.rows * first.length))
        elif note.kind == networks.MERGE:
            _unmerge(reversal, note, first, first[1])
        elif note.kind != networks.UPDATE:
            _unapply(reversal, note, first)
        elif not _unsplit(reversal, note, first, first[1]):
            return NO_CONVERGENCE
        tape.num_notes -= 1 + takes
    return DONE


@kernel
def _room(note: Note, first: Note, takes: int) -> int:
    room = 256
    for k in range(takes):
        room += first[k].rows * first[k].length
    if note.kind == networks.UPDATE:
        lengths = note.first * first.length + note.second * first[1].length
        room += note.length * (3 * lengths + 3 * note.length + 192 * note.rows) + 1024
    return 2 * room


@inlined
def _numbers(reversal: Reversal, start: int, size: int) -> Floats:
    return take(reversal.network.tape.numbers[start:], size)


@inlined
def _adjoint(reversal: Reversal, node: int, size: int) -> Floats:
    return _numbers(reversal, reversal.places[node], size)


@inlined
def _taken(reversal: Reversal, note: Note) -> Matrix:
    return Matrix(_numbers(reversal, note.start, note.rows * note.length), note.rows, note.length)


@kernel
def _times(reversal: Reversal, left: Matrix, right: Floats, columns: int) -> Floats:
    out = networks.temporary(reversal.network, left.rows * columns)
    multiply(out, left, right, columns)
    return out


@kernel
def _overlaps(reversal: Reversal, left: Matrix, right: Floats, rows: int) -> Floats:
    """left · rightᵀ, where `right` has so many rows."""
    data, m, k = left
    out = networks.temporary(reversal.network, m * rows)
    lapack.gemm(_TRANSPOSED, _PLAIN, rows, m, k, 1.0, right, k, data, k, 0.0, out, rows)
    return out


@kernel
def _arranged(reversal: Reversal, source: Floats, sizes: Four, strides: Four) -> Floats:
    """A tensor with legs of these sizes, which have these strides in the source."""
    out, n = networks.temporary(reversal.network, sizes[0] * sizes[1] * sizes[2] * sizes[3]), 0
    for a in range(sizes[0]):
        for b in range(sizes[1]):
            for c in range(sizes[2]):
                row = source[a * strides[0] + b * strides[1] + c * strides[2] :]
                for d in range(sizes[3]):
                    out[n + d] = row[d * strides[3]]
                n += sizes[3]
    return out


@kernel
def _put_back(reversal: Reversal, note: Note, adjoint: Floats) -> None:
    """Undo `take_out` on an adjoint, which then replaces the tensor on the tape."""
    out = _taken(reversal, note).data
    slow = note.first, note.first_stride, note.second * note.length
    fast = note.second, note.second_stride, note.length
    if fast[0] * fast[1] > slow[1]:
        slow, fast = fast, slow
    between, run, n = slow[1] // (fast[0] * fast[1]), fast[1], 0
    for outer in range(note.rows * note.length // (slow[0] * slow[1])):
        for i in range(slow[0]):
            for row in range(outer * between, (outer + 1) * between):
                for j in range(fast[0]):
                    source = adjoint[i * slow[2] + j * fast[2] + row * run :]
                    for k in range(run):
                        out[n + k] = source[k]
                    n += run
    reversal.places[note.node] = note.start


@kernel
def _unapply(reversal: Reversal, note: Note, taken: Note) -> None:
    """The node became gate · tensor."""
    tensor, rows = _taken(reversal, taken), note.rows
    own = _adjoint(reversal, taken.node, rows * tensor.columns)
    derivatives = _overlaps(reversal, Matrix(own, rows, tensor.columns), tensor.data, tensor.rows)
    for i in range(rows * tensor.rows):
        reversal.derivatives[note.gate + i] += derivatives[i]
    gate = Matrix(reversal.matrices[note.gate :], rows, tensor.rows)
    turned = transpose(networks.temporary(reversal.network, rows * tensor.rows), gate)
    _put_back(reversal, taken, _times(reversal, turned, own, tensor.columns))


@kernel
def _divide(matrix: Matrix, factor: float, weights: Floats) -> None:
    """Multiply each row by a factor over its weight."""
    for k in range(matrix.rows):
        row = matrix.data[k * matrix.columns :]
        scale(row, factor / weights[k] if matrix.rows > 1 else factor, row, matrix.columns)


@kernel
def _unmerge(reversal: Reversal, note: Note, first: Note, second: Note) -> None:
    """The first node became leftᵀ · right, with the weights divided out."""
    left, right = _taken(reversal, first), _taken(reversal, second)
    weights = _numbers(reversal, note.start, left.rows)
    own = _adjoint(reversal, first.node, left.columns * right.columns)
    _divide(left, note.factor, weights)
    _divide(right, note.factor, weights)
    of_right = _times(reversal, left, own, right.columns)
    _put_back(reversal, first, _overlaps(reversal, right, own, left.columns))
    _put_back(reversal, second, of_right)


@kernel
def _unsplit(reversal: Reversal, note: Note, first: Note, second: Note) -> bool:
    """The adjoint of the pair is Σ_j lefts[j] ⊗ rights[j], with twice the new rank for j."""
    network, rank = reversal.network, note.length
    a, b = note.first * first.length, note.second * second.length
    weights = _numbers(reversal, note.start + note.rows, rank * (1 + a + b))
    lefts = networks.temporary(network, 2 * rank * a)
    rights = networks.temporary(network, 2 * rank * b)
    basis, outside = Matrix(lefts, rank, a), Matrix(lefts[rank * a :], rank, a)
    remainder, own = Matrix(rights[rank * b :], rank, b), _adjoint(reversal, first.node, rank * a)
    copy(lefts, weights[rank:], rank * a)
    copy(remainder.data, weights[rank * (1 + a) :], rank * b)
    _divide(basis, 1.0, weights)
    _divide(remainder, 1.0, weights)
    inverse = networks.temporary(network, 2 * rank * rank)
    # R Rᵀ = T Tᵀ, so T is a Cholesky factor. It is of no use if a row of R depends on the others.
    if not cholesky_qr(remainder, inverse[rank * rank :], inverse, 1e14):
        return False
    lapack.trmm(_RIGHT, _UPPER, _PLAIN, _PLAIN, a, rank, 1.0, inverse, rank, own, a)
    _project_out(reversal, outside, own, basis.data, 1)
    other = _adjoint(reversal, second.node, rank * b)
    _project_out(reversal, Matrix(rights, rank, b), other, remainder.data, 0)
    _through_gate(reversal, note, first, lefts, rights)
    return True


@kernel
def _project_out(reversal: Reversal, out: Matrix, rows: Floats, basis: Floats, extra: int) -> None:
    """Write each row k less its parts along the first k + `extra` rows of an orthonormal basis."""
    data, rank, length = out
    along = _overlaps(reversal, Matrix(rows, rank, length), basis, rank)
    for k in range(rank):
        for j in range(k + extra, rank):
            along[k * rank + j] = 0.0
    multiply(data, Matrix(along, rank, rank), basis, length)
    for i in range(rank * length):
        data[i] = rows[i] - data[i]


@kernel
def _through_gate(
    reversal: Reversal, note: Note, first: Note, lefts: Floats, rights: Floats
) -> None:
    """The old tensors were [p, bond, rest] and [bond, q, rest]. The gate made p and q into r, s."""
    second, n, bond = first[1], 2 * note.length, note.rows
    p, q, r, s = first.first, second.second, note.first, note.second
    left, right = _taken(reversal, first), _taken(reversal, second)
    weights = _numbers(reversal, note.start, bond)
    _divide(Matrix(right.data, bond, q * right.columns), note.factor, weights)
    # Each side's overlap with its old tensor, as [(new leg, old leg), (j, bond)].
    of_left = _overlaps(reversal, Matrix(lefts, n * r, left.columns), left.data, left.rows)
    of_left = _arranged(reversal, of_left, (r, p, n, bond), (p * bond, bond, r * p * bond, 1))
    of_right = _overlaps(reversal, Matrix(rights, n * s, right.columns), right.data, right.rows)
    of_right = _arranged(reversal, of_right, (s, q, n, bond), (bond * q, 1, s * bond * q, q))
    to_left, to_right = of_right, of_left
    if note.gate >= 0:
        derivatives = _overlaps(reversal, Matrix(of_left, r * p, n * bond), of_right, s * q)
        derivatives = _arranged(reversal, derivatives, (r, s, p, q), (p * s * q, q, s * q, 1))
        for i in range(r * s * p * q):
            reversal.derivatives[note.gate + i] += derivatives[i]
        gate = reversal.matrices[note.gate :]
        by_left = _arranged(reversal, gate, (r, p, s, q), (s * p * q, q, p * q, 1))
        by_right = _arranged(reversal, gate, (s, q, r, p), (p * q, 1, s * p * q, q))
        to_left = _times(reversal, Matrix(by_left, r * p, s * q), of_right, n * bond)
        to_right = _times(reversal, Matrix(by_right, s * q, r * p), of_left, n * bond)
    to_left = _arranged(reversal, to_left, (p, bond, n, r), (n * bond, 1, bond, p * n * bond))
    to_right = _arranged(reversal, to_right, (bond, q, n, s), (1, n * bond, bond, q * n * bond))
    _divide(Matrix(to_right, bond, q * n * s), note.factor, weights)
    by_first = _times(reversal, Matrix(to_left, p * bond, n * r), lefts, left.columns)
    _put_back(reversal, first, by_first)
    by_second = _times(reversal, Matrix(to_right, bond * q, n * s), rights, right.columns)
    _put_back(reversal, second, by_second)
