"""A circuit's adjoint channels, last first, laid out on the graph that an operator is held on.

On the circuit's own graph each qubit is a site, and two sites share a bond if a gate joins them. On
a line, swaps bring the qubits of each gate together. Either way the result is a `Geometry`: a table
of gate applications, and the matrices that they point into.

An operator's leg for a qubit has size 4. Going back past the qubit's first gate, the leg is
contracted with |0⟩ and has size 1 from then on. The qubit is then called *closed*.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import rustworkx

from qiskit_numu.linalg.matrix_products import centred
from qiskit_numu.machinery.linear_maps import Transfer
from qiskit_numu.machinery.tensors.ordering import choose_order, graph_of
from qiskit_numu.methods.heisenberg.bases import GROUND, bases_for, marginals_after
from qiskit_numu.threads.stopping import stoppable

# Two legs come before those of the qubits and the bonds. The first always has size 1. The second
# carries the open index of an MPO from one qubit to the next.
NO_LEG, CARRY, FIRST_QUBIT = range(3)


class Application(NamedTuple):
    """One gate application: a matrix on the legs of two sites, or of one if they are the same.

    Attributes:
        bond: the leg between them.
        matrix: the offset of [(first, second, carry), (first, second)].
        first_size, second_size: the sizes of the two legs afterwards: 4, or 1 for a closed qubit.
        carry_size: the size of an MPO's open index, which is left at the second site.
        takes_carry: whether the first leg is such an index, and not that site's qubit.
        span: for the first application of a gate, how many applications the gate has.
    """

    first: int
    second: int
    bond: int
    matrix: int
    first_size: int = 1
    second_size: int = 4
    carry_size: int = 1
    takes_carry: bool = False
    span: int = 1


class Start(NamedTuple):
    """Where the evolution of a snapshot's observables begins.

    Attributes:
        application: the number of the first one to apply.
        bases: [qubit, 4, 4], from Pauli coefficients to what the qubit's leg holds.
        sizes: [qubit], of those legs. Only so many rows of a basis count.
        sites: [qubit], the site that holds each.
    """

    application: int
    bases: np.ndarray
    sizes: np.ndarray
    sites: np.ndarray


@dataclass(frozen=True, eq=False)
class Geometry:
    """Gate applications, the matrices that they point into, and a start for each snapshot.

    Attributes:
        order: the qubit at each site, at the end.
        bonds: the number of the leg between each pair of sites, the lower first.
        log_growth: bounds the logarithm of the factor by which the circuit raises the ratio of an
            operator's largest value to its norm. Only noise that is not unital does that.
        bases: on the circuit's own graph, the basis before each operand, and the inverse after it.
    """

    applications: list[Application]
    matrices: np.ndarray
    bonds: dict[tuple[int, int], int]
    starts: list[Start]
    order: list[int]
    log_growth: float
    bases: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def table(self) -> np.ndarray:
        """The applications as int64 [application, field]."""
        return np.array(self.applications, np.int64).reshape(-1, len(Application._fields))

    @cached_property
    def degree(self) -> int:
        """The most bonds that a site has."""
        return max(Counter(itertools.chain(*self.bonds)).values(), default=0)

    @cached_property
    def is_forest(self) -> bool:
        """Whether the bonds form no loop."""
        return not rustworkx.cycle_basis(graph_of(self.bonds))

    @property
    def is_path(self) -> bool:
        """Whether the bonds form a line, or several."""
        return self.degree <= 2 and self.is_forest

    @cached_property
    def shortest_loop(self) -> float:
        """The fewest bonds that form a loop. Infinite if that is more than six."""
        neighbours = defaultdict[int, list[int]](list)
        for low, high in self.bonds:
            neighbours[low].append(high)
            neighbours[high].append(low)
        shortest = math.inf
        for start in (site for site, others in neighbours.items() if len(others) > 1):
            steps, reached = [(start, start)], {start: 0}  # a step is (from, to)
            for length in (1, 2, 3):  # two walks from the start that meet close a loop
                steps = [(at, to) for came, at in steps for to in neighbours[at] if to != came]
                for _, to in steps:
                    shortest = min(shortest, length + reached.get(to, math.inf))
                    reached.setdefault(to, length)
                if shortest <= 2 * length + 1:
                    break
            if shortest == 3:
                break
        return shortest

    @cached_property
    def component_sizes(self) -> np.ndarray:
        """For each site, the number of sites that bonds connect it with, itself included."""
        sizes = np.ones(len(self.order), int)
        for component in rustworkx.connected_components(graph_of(self.bonds)):
            sizes[list(component)] = len(component)
        return sizes


class _GeometryWriter:
    """Collects the gate applications of a geometry."""

    def __init__(self, num_qubits: int, pool: Sequence[np.ndarray] = ()) -> None:
        self.applications: list[Application] = []
        self.starts: list[Start] = []
        self._first_bond = FIRST_QUBIT + num_qubits
        self._bonds: dict[tuple[int, int], int] = {}
        self._pool, self._size = [np.zeros(0), *pool], sum(map(np.size, pool))

    def pooled(self, matrix: np.ndarray) -> int:
        self._pool.append(matrix.ravel())
        self._size += matrix.size
        return self._size - matrix.size

    def add(self, first: int, second: int, matrix: int, *rest: Any) -> None:
        bond = NO_LEG if first == second else self.bond(min(first, second), max(first, second))
        self.applications.append(Application(first, second, bond, matrix, *rest))

    def bond(self, low: int, high: int) -> int:
        return self._bonds.setdefault((low, high), self._first_bond + len(self._bonds))

    def geometry(self, order: list[int], log_growth: float) -> Geometry:
        matrices, starts = np.concatenate(self._pool), self.starts[::-1]
        return Geometry(self.applications, matrices, self._bonds, starts, order, log_growth)


def along_circuit(
    layers: list[list[Transfer]], num_qubits: int, is_adapted: bool, closes: bool = True
) -> Geometry:
    """The geometry in which each qubit is a site, and each pair with a gate has a bond.

    Unless it `is_adapted` to the state, the operator stays in the Pauli basis. Unless it `closes`
    qubits, the evolution ends with the whole operator, and not with its value.
    """
    transfers = [transfer for layer in layers for transfer in layer]
    # Basis 0 is that of a qubit before its first gate. Basis k + 1 follows the k-th operand.
    marginals = np.zeros((1 + sum(len(transfer.qubits) for transfer in transfers), 4))
    if is_adapted:
        marginals[1:] = marginals_after(transfers, num_qubits)
    bases, inverses = bases_for(marginals)
    sizes = [1 if closes else 4] + [4] * len(marginals)
    if closes:
        bases[0] = np.outer([1, 0, 0, 0], GROUND)  # no basis: its one row takes ⟨0|·|0⟩
    present, before, ends = [0] * num_qubits, [], []
    for layer in layers:
        for qubits, _ in layer:
            for qubit in qubits:
                before.append(present[qubit])
                present[qubit] = len(before)
        ends.append(present.copy())
    pulled = _pulled_back(transfers, bases[before], inverses[1:])
    writer, operand = _GeometryWriter(num_qubits), len(before)
    for layer, end in zip(layers[::-1], ends[::-1], strict=True):
        position = len(writer.applications)
        start = Start(position, bases[end], np.take(sizes, end), np.arange(num_qubits))
        writer.starts.append(start)
        for qubits, _ in stoppable(reversed(layer)):
            operand -= len(qubits)
            left = [sizes[basis] for basis in before[operand : operand + len(qubits)]]
            _write(writer, qubits, pulled.pop(), left)
    geometry = writer.geometry(list(range(num_qubits)), sum(map(_log_growth, transfers)))
    return replace(geometry, bases=(bases[before], inverses[1:]))


def transfer_derivatives(geometry: Geometry, derivatives: np.ndarray) -> list[np.ndarray]:
    """The derivatives by each transfer, from those by the matrices of the circuit's own graph."""
    assert geometry.bases is not None
    (before, after), applications = geometry.bases, geometry.applications[::-1]
    is_pair = np.array([each.first != each.second for each in applications], bool)
    operands, pairs = np.cumsum(1 + is_pair) - 1 - is_pair, np.zeros((is_pair.sum(), 4, 4, 16))
    for pair, application in zip(pairs, itertools.compress(applications, is_pair), strict=True):
        rows, columns = application.first_size, application.second_size
        own = derivatives[application.matrix :][: 16 * rows * columns]
        pair[:rows, :columns] = own.reshape(rows, -1, 16)
    first = operands[is_pair]
    left, right = (_kron(each[first], each[first + 1]).swapaxes(1, 2) for each in (before, after))
    pairs = (left @ pairs.reshape(-1, 16, 16) @ right).reshape(-1, 4, 4, 4, 4)
    found, stacked = [], iter(pairs.transpose(0, 4, 3, 2, 1))
    for application, operand, has_two in zip(applications, operands, is_pair, strict=True):
        if has_two:
            found.append(next(stacked))
            continue
        own = derivatives[application.matrix :][: 4 * application.second_size].reshape(-1, 4)
        found.append(after[operand] @ own.T @ before[operand, : len(own)])
    return found


def _log_growth(transfer: Transfer) -> float:
    """Bounds the logarithm of the largest eigenvalue of what a transfer makes of the identity."""
    if not isinstance(transfer.operator, list):
        return math.log(sum(map(abs, transfer.operator[:, 0].tolist())))
    image = [tensor[:, :, 0] for tensor in transfer.operator]
    return math.log(2) * len(image) * (centred(image)[2] > 1e-9)  # it has norm 1 only if unital


def _pulled_back(transfers: list[Transfer], before: np.ndarray, after: np.ndarray) -> list[Any]:
    """The adjoint of each transfer matrix R in the adapted bases, B_before · Rᵀ · B_after⁻¹.

    Before and after refer to the circuit's own time. An *operand* is one qubit of one transfer.

    A matrix on two qubits becomes [first, second, (first, second)], and any other transfer a list
    of [qubit, carry, (carry, qubit)].
    """
    operands = np.cumsum([0, *(len(transfer.qubits) for transfer in transfers)])[:-1]
    is_pair = [len(qubits) == 2 and type(each) is not list for qubits, each in transfers]
    first = operands[is_pair]
    pairs = np.array([*itertools.compress((each for _, each in transfers), is_pair)])
    pairs = pairs.reshape(-1, 4, 4, 4, 4).transpose(0, 4, 3, 2, 1).reshape(-1, 16, 16)
    pairs = _kron(before[first], before[first + 1]) @ pairs @ _kron(after[first], after[first + 1])
    pulled, stacked = list[Any](), iter(pairs.reshape(-1, 4, 4, 16))
    for (_, operator), operand, has_two in zip(transfers, operands, is_pair, strict=True):
        if has_two:
            pulled.append(next(stacked))
            continue
        mpo = operator if isinstance(operator, list) else [operator[None, :, :, None]]
        bases = zip(before[operand:], mpo, after[operand:], strict=False)
        pulled.append([np.einsum("ai,loir,ob->arlb", *each) for each in bases])
    return pulled


def _kron(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, :, None, :, None] * second[:, None, :, None, :]).reshape(-1, 16, 16)


def _write(writer: _GeometryWriter, qubits: tuple[int, ...], pulled: Any, sizes: list[int]) -> None:
    if not isinstance(pulled, list):
        writer.add(qubits[0], qubits[1], writer.pooled(pulled[: sizes[0], : sizes[1]]), *sizes)
        return
    for k, (tensor, size) in enumerate(zip(pulled, sizes, strict=True)):
        rest = 1, size, tensor.shape[1], k > 0, 0 if k else len(qubits)
        writer.add(qubits[max(k - 1, 0)], qubits[k], writer.pooled(tensor[:size]), *rest)


def along_line(geometry: Geometry, is_fixed: bool = False) -> Geometry:
    """The same gates on a line of sites, with swaps that bring a gate's second qubit to its first.

    On a fixed line, site i holds qubit i at the start and at the end.
    """
    order = list(range(len(geometry.order)))
    if not is_fixed and any(high - low > 1 for low, high in geometry.bonds):
        edges = Counter(
            (min(application[:2]), max(application[:2]))
            for application in geometry.applications
            if application.bond
        )
        linked = choose_order(sorted(set(itertools.chain(*edges))), edges, max_bits=5.0)
        order = linked + sorted(set(order).difference(linked))
    line, starts = _Line(geometry, order), geometry.starts.copy()
    for position in stoppable(range(len(geometry.applications) + 1)):
        while starts and starts[-1].application == position:
            first, sites = len(line.applications), np.array(line.site)
            line.starts.append(starts.pop()._replace(application=first, sites=sites))
        if position < len(geometry.applications):
            line.follow(geometry.applications[position])
    for qubit in range(len(order) if is_fixed else 0):
        while line.site[qubit] > qubit:
            line.swap(line.site[qubit] - 1)
    return line.geometry(line.order, geometry.log_growth)


class _Line(_GeometryWriter):
    """Writes the applications on a line. It tracks each qubit's site, and the size of its leg."""

    def __init__(self, geometry: Geometry, order: list[int]) -> None:
        super().__init__(len(order), [geometry.matrices])
        self.order, self.site = order, np.argsort(order).tolist()
        self._sizes, self._opening = geometry.starts[-1].sizes.tolist(), 0
        self._swaps = {
            (a, b): self.pooled(np.eye(a * b).reshape(a, b, -1).swapaxes(0, 1))
            for a, b in itertools.product((1, 4), repeat=2)
        }
        for site in range(len(order) - 1):
            self.bond(site, site + 1)

    def swap(self, low: int) -> None:
        a, b = self.order[low : low + 2]
        sizes = self._sizes[a], self._sizes[b]
        self.add(low, low + 1, self._swaps[sizes], *sizes[::-1])
        self.order[low : low + 2], self.site[a], self.site[b] = (b, a), low + 1, low

    def follow(self, application: Application) -> None:
        site, applications = self.site, self.applications
        while abs(distance := site[application.second] - site[application.first]) > 1:
            self.swap(site[application.second] - (distance > 0))
        if not application.takes_carry:
            self._opening = len(applications)
            self._sizes[application.first] = application.first_size
        self._sizes[application.second] = application.second_size
        self.add(site[application.first], site[application.second], *application[3:])
        if application.takes_carry:
            span = len(applications) - self._opening
            applications[self._opening] = applications[self._opening]._replace(span=span)
