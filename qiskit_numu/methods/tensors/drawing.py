"""A graph drawn in the plane, from its edges alone, and the orders of its nodes that this suggests.

The drawing is multidimensional scaling of the distances to some pivot nodes (Brandes and Pich,
"Eigensolver methods for progressive multidimensional scaling of large data").
"""

import math
from functools import cached_property

import numpy as np

from qiskit_numu.linalg import blas

_TILT = 0.01  # it keeps the nodes of a lattice's row in order
AXES = tuple(math.pi * k / 4 + _TILT for k in range(4))
ANGLES = (  # with the mirror image of each, as a drawing may come out either way
    *AXES,
    *(angle - 2 * _TILT for angle in AXES),
    *(math.pi * k / 12 for k in range(12) if k % 3),
)
_PIVOTS = 64
_SMALLEST = 6  # nodes; a smaller component is drawn as a line
_ALIGNED = 0.5  # how well the edges of a square lattice keep to two directions, from 0 to 1
_ROUND = 0.1  # the ratio of two axes' eigenvalues above which a graph is no long strip
_BENDS = 6  # the degree of the polynomials in x that y is kept free of


class Drawing:
    """Of `size` nodes and the edges `ends` [2, edge]. An order takes one component at a time."""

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
        """The nodes as a straight front meets them, which moves at an angle to the long axis."""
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
            with blas.Limit(1):  # threads only wait for each other at this size
                points[nodes] = self._draw(nodes)
        return points

    def _draw(self, nodes: np.ndarray) -> np.ndarray:
        from scipy.sparse import csgraph

        graph = self._graph[nodes][:, nodes]
        pivots = np.arange(len(nodes))
        if len(nodes) > 2 * _PIVOTS:  # golden steps fall in with no period of a lattice
            pivots = (np.arange(_PIVOTS) * (math.sqrt(5) - 1) / 2 % 1 * len(nodes)).astype(int)
        squares = csgraph.dijkstra(graph, indices=pivots, unweighted=True).T ** 2
        squares -= squares.mean(axis=0)
        squares -= squares.mean(axis=1, keepdims=True)
        x = _main_axis(squares)
        # On a long strip, a bend of the first axis would outweigh the true second one.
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
    """The leading left singular vector, in any scale, with a sign that LAPACK has no say in."""
    axis = matrix @ np.linalg.eigh(matrix.T @ matrix)[1][:, -1]
    return np.asarray(-axis if axis @ np.arange(len(axis)) < 0 else axis)
