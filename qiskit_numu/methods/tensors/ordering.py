"""A first order of the qubits along the chain, from the graph of their interactions."""

from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_numu.methods.tensors.drawing import ANGLES, Drawing
from qiskit_numu.threads.stopping import stoppable

Edges = Mapping[tuple[int, int], float]  # the bits of entanglement that each pair's gates can make

MIN_DRAWN = 20  # qubits; sifting finds a good order of fewer from any start
_MAX_REFINED = 400  # qubits; larger graphs are not sifted
_NARROW = 3  # sites; an order with no longer edge leaves a drawing nothing to gain
_PASSES = 4


def choose_order(
    qubits: Sequence[int], edges: Edges, max_bits: float, may_draw: bool = True
) -> list[int]:
    """An order with cheap cuts, where no bond holds more than `max_bits`.

    Without `may_draw` it is the order that early checkpoints were run in.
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
    """The gates that pass a cut, times what each costs there."""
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
