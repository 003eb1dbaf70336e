"""The order of the qubits along an MPS, from the graph of their interactions.

A cut that gates with b bits of entanglement cross costs (1 + b)·4^b, where the exponent is limited
by what the bond can hold. `choose_order` takes the cheapest of several orders, after improving some
by sifting. An order is an array of the qubit at each site.

Some orders are read off a `Drawing` of the graph in the plane, which recovers a lattice's geometry
from its edges alone. It is multidimensional scaling of the distances to some pivot nodes (Brandes
and Pich, "Eigensolver methods for progressive multidimensional scaling of large data").
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import rustworkx

from qiskit_numu.linalg import blas
from qiskit_numu.threads.stopping import stoppable

Edges = Mapping[tuple[int, int], float]  # the bits of entanglement that each pair's gates can make

MIN_DRAWN = 20  # qubits; sifting finds a good order of fewer from any start
_MAX_REFINED = 400  # qubits; larger graphs are not sifted
_NARROW = 3  # sites; an order with no longer edge leaves a drawing nothing to gain
_PASSES = 4  # of sifting

_TILT = 0.01  # radians off a lattice's axis, so that the nodes of one row do not tie
AXES = tuple(math.pi * k / 4 + _TILT for k in range(4))
ANGLES = (  # with the mirror image of each, as a drawing may come out either way
    *AXES,
    *(angle - 2 * _TILT for angle in AXES),
    *(math.pi * k / 12 for k in range(12) if k % 3),
)
_PIVOTS = 64
_SMALLEST = 6  # nodes; a smaller component is drawn as a line
_ALIGNED = 0.5  # how well the edges of a square lattice keep to two directions, from 0 to 1
_ROUND = 0.1  # the ratio of two axes' eigenvalues above which a graph is not long and narrow
_BENDS = 6  # polynomials in x up to this degree are projected out of y


class Drawing:
    """A graph of `size` nodes and the edges `ends` [2, edge], and some orders of its nodes.

    Each order finishes one connected component before it begins the next.
    """

    def __init__(self, size: int, ends: np.ndarray) -> None:
        from scipy.sparse import csgraph, csr_array  # slow to import, and seldom needed

        ends = ends.astype(np.int32)  # SciPy 1.13 finds paths with no other indices
        both = ends.ravel(), ends[::-1].ravel()
        self._graph = csr_array((np.ones(ends.size), both), (size, size))
        self._narrow = csgraph.reverse_cuthill_mckee(self._graph, symmetric_mode=True)

    def breadth_first(self) -> np.ndarray:
        """The reverse Cuthill-McKee order, which suits lines, rings and ladders."""
        return self._narrow

    def depth_first(self) -> np.ndarray:
        """A walk over a spanning tree that takes the smaller branches first. It suits trees."""
        starts, neighbours = self._graph.indptr.tolist(), self._graph.indices.tolist()
        children: dict[int, list[int]] = {}
        order = []
        for root in self._narrow.tolist():
            if root in children:
                continue
            children[root], reached = [], [root]
            for node in reached:
                for other in neighbours[starts[node] : starts[node + 1]]:
                    if other not in children:
                        children[other] = []
                        children[node].append(other)
                        reached.append(other)
            sizes: dict[int, int] = {}
            for node in reversed(reached):
                sizes[node] = 1 + sum(sizes[child] for child in children[node])
            stack = [root]
            while stack:
                order.append(stack.pop())
                stack += sorted(children[order[-1]], key=sizes.__getitem__, reverse=True)
        return np.array(order)

    def along(self, angle: float) -> np.ndarray:
        """The nodes sorted by their coordinate in a direction at an angle to the long axis."""
        return np.lexsort((self._turned(angle).real, self._component))

    def in_bands(self, angle: float, width: float) -> np.ndarray:
        """To and fro at an angle to the long axis, in bands that are `width` edges wide."""
        points = self._turned(angle)
        band = (points.imag - points.imag.min()) // width
        return np.lexsort((points.real * (-1) ** band, band, self._component))

    def _turned(self, angle: float) -> np.ndarray:
        return self._points * np.exp(-1j * angle)

    @cached_property
    def _component(self) -> np.ndarray:
        from scipy.sparse import csgraph

        return np.asarray(csgraph.connected_components(self._graph, directed=False)[1])

    @cached_property
    def _points(self) -> np.ndarray:
        """x + iy for each node, with x along the long axis, and edges of about unit length."""
        points = np.argsort(self._narrow).astype(complex)
        for component in np.flatnonzero(np.bincount(self._component) >= _SMALLEST):
            nodes = self._narrow[self._component[self._narrow] == component]
            with blas.ThreadLimit(1):  # threads only wait for each other at this size
                points[nodes] = self._draw(nodes)
        return points

    def _draw(self, nodes: np.ndarray) -> np.ndarray:
        from scipy.sparse import csgraph

        graph = self._graph[nodes][:, nodes]
        pivots = np.arange(len(nodes))
        if len(nodes) > 2 * _PIVOTS:  # golden-ratio steps match no period of a lattice
            pivots = (np.arange(_PIVOTS) * (math.sqrt(5) - 1) / 2 % 1 * len(nodes)).astype(int)
        squares = csgraph.dijkstra(graph, indices=pivots, unweighted=True).T ** 2
        squares -= squares.mean(axis=0)
        squares -= squares.mean(axis=1, keepdims=True)
        x = _main_axis(squares)
        # In a long, narrow graph, a bend of the first axis would outweigh the true second one.
        minor, major = np.linalg.eigvalsh(squares.T @ squares)[-2:]
        degree = 1 if minor > _ROUND * major else min(_BENDS, len(nodes) // _SMALLEST)
        bends = np.linalg.qr(np.polynomial.chebyshev.chebvander(x / abs(x).max(), degree))[0]
        y = _main_axis(squares - bends @ (bends.T @ squares))
        first, second = graph.nonzero()
        x, y = (z / max(math.sqrt(2 * np.mean((z[first] - z[second]) ** 2)), 1e-9) for z in (x, y))
        points = x + 1j * y
        # A square has no long axis, so turn a lattice to put its edges on axes or diagonals.
        fourth = np.sum((points[first] - points[second]) ** 4)
        if abs(fourth) > _ALIGNED * np.sum(abs(points[first] - points[second]) ** 4):
            points *= np.exp(-0.25j * np.angle(fourth if fourth.real > 0 else -fourth))
        return np.asarray(points.round(6))


def _main_axis(matrix: np.ndarray) -> np.ndarray:
    """The leading left singular vector, in any scale, with a sign independent of LAPACK's."""
    axis = matrix @ np.linalg.eigh(matrix.T @ matrix)[1][:, -1]
    return np.asarray(-axis if axis @ np.arange(len(axis)) < 0 else axis)


def graph_of(edges: Iterable[Sequence[int]]) -> rustworkx.PyGraph:
    """The graph of some pairs of qubits."""
    graph: rustworkx.PyGraph = rustworkx.PyGraph()
    graph.extend_from_edge_list([(a, b) for a, b in edges])
    return graph


def choose_order(
    qubits: Sequence[int], edges: Edges, max_bits: float, may_draw: bool = True
) -> list[int]:
    """An order with cheap cuts, if no bond holds more than `max_bits`.

    Without `may_draw` no `Drawing` is used. Checkpoints without `may_rearrange` need that order.
    """
    from scipy.sparse import csgraph, csr_array  # slow to import, and seldom needed

    index, size = {qubit: k for k, qubit in enumerate(qubits)}, len(qubits)
    ends = np.array([(index[a], index[b]) for a, b in edges]).T
    weights = np.fromiter(edges.values(), float)
    graph = csr_array((np.tile(weights, 2), (ends.ravel(), ends[::-1].ravel())), (size, size))
    cuts = np.arange(size + 1)
    limits = np.minimum(np.minimum(cuts, size - cuts), max_bits)

    def cost(order: np.ndarray) -> float:
        low, high = np.sort(np.argsort(order)[ends], axis=0) + 1
        change = np.bincount(low, weights, size + 1) - np.bincount(high, weights, size + 1)
        return float(_cut_costs(change.cumsum(), limits).sum())

    orders = [np.arange(size), csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)]
    longest = abs(np.diff(np.argsort(orders[1])[ends], axis=0)).max()  # of the edges, in sites
    if longest == 1:
        return [qubits[k] for k in orders[1].tolist()]
    if may_draw and size >= MIN_DRAWN and longest > _NARROW:
        drawing = Drawing(size, ends)
        orders += [drawing.depth_first(), *map(drawing.along, ANGLES)]
    if size <= _MAX_REFINED:
        dense = graph.toarray()
        starts = [min(orders, key=cost), _spectral_order(dense)]
        orders += [_sift(dense, start, limits) for start in starts]
    return [qubits[k] for k in min(orders, key=cost).tolist()]


def _cut_costs(bits: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each cut: the gates that cross it, times what each costs there."""
    return (1.0 + bits) * 4.0 ** np.minimum(bits, limits)


def _spectral_order(weights: np.ndarray) -> np.ndarray:
    """Sort by the Fiedler vector. A faint complete graph joins the components."""
    joined = weights + 1e-4
    vectors = np.linalg.eigh(np.diag(joined.sum(axis=1)) - joined)[1]
    return np.argsort(vectors[:, 1].round(9), kind="stable")


def _sift(weights: np.ndarray, start: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Take out each qubit in turn, and put it back where the cuts cost least."""
    order, size = start.tolist(), len(start)
    arranged = weights[np.ix_(start, start)]
    pull = np.empty(size)  # by qubit: the weight of its edges to the right, less those to the left
    pull[start] = (np.triu(arranged) - np.tril(arranged)).sum(axis=1)
    without, to_left, costs = np.zeros((3, size))
    for _ in range(_PASSES):
        before = order.copy()
        for qubit in stoppable(before):
            old = order.index(qubit)
            del order[old]
            others = np.array(order)
            edges = weights[qubit, others]
            pull[others[:old]] -= edges[:old]
            pull[others[old:]] += edges[old:]
            pull[others].cumsum(out=without[1:])
            edges.cumsum(out=to_left[1:])
            not_passed = _cut_costs(without + to_left, limits[:-1]).cumsum()
            passed = _cut_costs(without + to_left[-1] - to_left, limits[1:])[::-1].cumsum()[::-1]
            np.add(not_passed, passed, out=costs)
            new = int(costs.argmin()) if costs.min() < costs[old] * (1 - 1e-9) else old
            pull[others[:new]] += edges[:new]
            pull[others[new:]] -= edges[new:]
            pull[qubit] = to_left[-1] - 2 * to_left[new]
            order.insert(new, qubit)
        if order == before:
            break
    return np.array(order)
