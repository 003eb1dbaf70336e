"""Evaluating a table of nodes in order, and differentiating it in reverse mode.

Each node is a square, row-major matrix M in `numbers`. Its *adjoint* has the same place in
`adjoints`: the matrix A for which the final result changes by Re Σ_ij conj(A_ij) dM_ij.
"""

import math

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Floats, Ints, Scalars, Struct
from qiskit_numu.linalg.matrices import Matrix, adjoint, multiply, overlap

FOURIER, GATHER, PRODUCT = range(3)


class NodeRow(Struct):
    """A matrix [size, size] at `out`, made from the numbers at `first`.

    FOURIER sums a `FourierSeries` of `count` terms, whose frequencies are at `second`, in the
    `width` angles from `angle` on. GATHER takes the elements that `sources` lists at `second`,
    where −1 gives 0. PRODUCT multiplies on the right by the matrix at `second`.
    """

    kind: int
    size: int
    out: int
    first: int
    second: int
    count: int
    width: int
    angle: int


class Evaluation(Struct):
    """The nodes, and the memory of one thread."""

    nodes: NodeRow
    num_nodes: int
    frequencies: Floats
    sources: Ints
    num_numbers: int
    numbers: Scalars
    adjoints: Scalars
    scratch: Scalars  # for two matrices
    angles: Floats
    gradient: Floats  # with respect to the angles


def evaluate_entry(evaluation: Evaluation) -> int:
    """The entry by which Python calls `evaluate`."""
    evaluate(evaluation, evaluation.angles)
    return 0


def pull_back_entry(evaluation: Evaluation) -> int:
    """The entry by which Python calls `pull_back`."""
    pull_back(evaluation, evaluation.angles, evaluation.gradient)
    return 0


@kernel
def evaluate(evaluation: Evaluation, angles: Floats) -> None:
    """Fill in all the matrices."""
    numbers = evaluation.numbers
    for index in range(evaluation.num_nodes):
        node = evaluation.nodes[index]
        out, first, length = numbers[node.out :], numbers[node.first :], node.size * node.size
        if node.kind == PRODUCT:
            multiply(out, Matrix(first, node.size, node.size), numbers[node.second :], node.size)
        elif node.kind == GATHER:
            sources = evaluation.sources[node.second :]
            for i in range(length):
                out[i] = first[sources[i]] if sources[i] >= 0 else 0.0
        else:
            for i in range(length):
                out[i] = 0.0
            for term in range(node.count):
                phase, parts = _phase(evaluation, node, term, angles), first[2 * term * length :]
                cos, sin = math.cos(phase), math.sin(phase)
                for i in range(length):
                    out[i] += cos * parts[i] + sin * parts[length + i]


@inlined
def _phase(evaluation: Evaluation, node: NodeRow, term: int, angles: Floats) -> float:
    phase, frequencies = 0.0, evaluation.frequencies[node.second + term * node.width :]
    for k in range(node.width):
        phase += frequencies[k] * angles[node.angle + k]
    return phase


@kernel
def pull_back(evaluation: Evaluation, angles: Floats, gradient: Floats) -> None:
    """Propagate the adjoints back to the angles and add them to `gradient`. Then clear them."""
    adjoints = evaluation.adjoints
    for index in range(evaluation.num_nodes - 1, -1, -1):
        node = evaluation.nodes[index]
        own, length = adjoints[node.out :], node.size * node.size
        if node.kind == PRODUCT:
            _pull_product(evaluation, node)
        elif node.kind == GATHER:
            sources = evaluation.sources[node.second :]
            for i in range(length):
                if sources[i] >= 0:
                    adjoints[node.first + sources[i]] += own[i]
        else:
            for term in range(node.count):
                phase = _phase(evaluation, node, term, angles)
                parts = evaluation.numbers[node.first + 2 * term * length :]
                derivative = math.cos(phase) * overlap(own, parts[length:], length).real
                derivative -= math.sin(phase) * overlap(own, parts, length).real
                frequencies = evaluation.frequencies[node.second + term * node.width :]
                for k in range(node.width):
                    gradient[node.angle + k] += derivative * frequencies[k]
    for i in range(evaluation.num_numbers):
        adjoints[i] = 0.0


@kernel
def _pull_product(evaluation: Evaluation, node: NodeRow) -> None:
    """For M = L R with the adjoint A, add A R† to the adjoint of L, and L† A to that of R."""
    size, numbers, adjoints = node.size, evaluation.numbers, evaluation.adjoints
    own, daggered = adjoints[node.out :], evaluation.scratch
    part = daggered[size * size :]
    left = Matrix(numbers[node.first :], size, size)
    right = Matrix(numbers[node.second :], size, size)
    multiply(part, Matrix(own, size, size), adjoint(daggered, right).data, size)
    for i in range(size * size):
        adjoints[node.first + i] += part[i]
    multiply(part, adjoint(daggered, left), own, size)
    for i in range(size * size):
        adjoints[node.second + i] += part[i]
