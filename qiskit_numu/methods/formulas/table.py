"""From matrices that wait for parameters to the table of nodes that kernels evaluate."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_numu.frontend.bindings import Number, Product, Unbound, embedded
from qiskit_numu.frontend.operations import Bindable
from qiskit_numu.jit.kernels import entry
from qiskit_numu.methods.formulas.angles import Angles
from qiskit_numu.methods.formulas.kernels import (
    GATHER,
    PRODUCT,
    WAVES,
    Evaluation,
    NodeRow,
    evaluate_entry,
    pull_back_entry,
)
from qiskit_numu.methods.formulas.waves import waves_of
from qiskit_numu.methods.function import Unsupported
from qiskit_numu.threads.stopping import stoppable


class Formulas:
    """Some matrices on one or two sites, with `dim` numbers for each site.

    Attributes:
        starts: where each matrix begins in the `numbers` of an `Evaluation`.

    Raises:
        Unsupported: if one of them has no formula.
    """

    def __init__(self, matrices: Sequence[Bindable], dim: int) -> None:
        self.scalar, self._dim = complex if dim == 2 else float, dim
        self._rows: list[tuple[int, ...]] = []
        self._pools: dict[str, list[np.ndarray]] = {"numbers": [], "frequencies": [], "sources": []}
        self._sizes = dict.fromkeys(self._pools, 0)
        self._known: dict[Any, tuple[Any, Any]] = {}  # each holds its object, to keep the id
        self._numbers: list[Number] = []
        self.starts = [self._matrix(matrix)[0] for matrix in stoppable(matrices)]
        self.angles, self.num_angles = Angles(self._numbers), len(self._numbers)
        self._table = np.array(self._rows, np.int64).reshape(-1, 8)
        self._arrays = {k: np.concatenate([[0], *own])[1:] for k, own in self._pools.items()}
        del self._known, self._pools, self._rows

    def evaluation(self) -> Evaluation:
        """New memory for one thread."""
        numbers = self._arrays["numbers"].astype(self.scalar)
        return Evaluation(
            nodes=NodeRow.over(self._table),
            num_nodes=len(self._table),
            frequencies=self._arrays["frequencies"].astype(float),
            sources=self._arrays["sources"].astype(np.int64),
            num_numbers=len(numbers),
            numbers=numbers,
            adjoints=np.zeros_like(numbers),
            scratch=np.empty(2 * self._dim**4, self.scalar),
            angles=np.empty(self.num_angles),
            gradient=np.empty(self.num_angles),
        )

    def evaluate(self, angles: np.ndarray) -> Evaluation:
        """All the matrices at some angles."""
        evaluation = self.evaluation()
        evaluation.angles[:] = angles
        entry(evaluate_entry, Evaluation.numba_type(self.scalar)).call(evaluation.address)
        return evaluation

    def pull_back(self, evaluation: Evaluation) -> np.ndarray:
        """The gradient by the angles, once the matrices' `adjoints` are filled in."""
        evaluation.gradient[:] = 0.0
        entry(pull_back_entry, Evaluation.numba_type(self.scalar)).call(evaluation.address)
        return evaluation.gradient.copy()

    def _pooled(self, pool: str, array: np.ndarray) -> int:
        if (pool, id(array)) not in self._known:
            self._known[pool, id(array)] = self._sizes[pool], array
            self._pools[pool].append(array.ravel())
            self._sizes[pool] += array.size
        return int(self._known[pool, id(array)][0])

    def _node(self, kind: int, size: int, first: int, second: int, *rest: int) -> tuple[int, int]:
        out = self._pooled("numbers", np.zeros(size * size))
        self._rows.append((kind, size, out, first, second, *(rest or (0, 0, 0))))
        return out, size

    def _matrix(self, matrix: Bindable) -> tuple[int, int]:
        """Where it starts, and its size."""
        if not callable(matrix):
            return self._pooled("numbers", matrix), len(matrix)
        if id(matrix) not in self._known:
            self._known[id(matrix)] = self._unbound(matrix), matrix
        return self._known[id(matrix)][0]  # type: ignore[no-any-return]

    def _unbound(self, matrix: Any) -> tuple[int, int]:
        if not isinstance(matrix, Unbound):
            raise Unsupported
        if isinstance(product := matrix.function, Product):
            width = max(map(len, product.places))
            factors = zip(matrix.arguments, product.places, strict=True)
            starts = [self._embedded(factor, places, width) for factor, places in factors]
            return self._node(PRODUCT, self._dim**width, *starts)
        (frequencies, parts), angles = waves_of(matrix)
        if parts.shape[-1] > self._dim**2:
            raise Unsupported
        starts = [self._pooled("numbers", parts), self._pooled("frequencies", frequencies)]
        self._numbers += angles
        rest = *frequencies.shape, len(self._numbers) - len(angles)
        return self._node(WAVES, parts.shape[-1], *starts, *rest)

    def _embedded(self, matrix: Bindable, places: tuple[int, ...], width: int) -> int:
        if places == (0, 1)[:width]:
            return self._matrix(matrix)[0]
        sources = self._pooled("sources", _sources(places, self._dim))
        return self._node(GATHER, self._dim**2, self._matrix(matrix)[0], sources)[0]


@functools.cache
def _sources(places: tuple[int, ...], dim: int) -> np.ndarray:
    """Which element of a matrix on these places goes where in one on two sites."""
    size = dim ** len(places)
    return embedded(np.arange(1, size * size + 1).reshape(size, size), places, 2, dim) - 1
