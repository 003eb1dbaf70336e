"""From matrices that depend on parameters to the table of nodes that kernels evaluate.

`Angles` maps the circuit's parameters to the angles θ of its gates. A gate's matrix, and its Pauli
transfer matrix, is a finite Fourier series in its angles. A fused gate is a product of such
matrices, each embedded in two sites if need be. `Formulas` lists these series, embeddings and
products as nodes, in an order in which each comes after its inputs.
"""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_numu.frontend import bindings
from qiskit_numu.frontend.bindings import ExpressionValue, Number, ParameterValue, Product, Unbound
from qiskit_numu.frontend.gates.evolution import propagator, rotation_matrix
from qiskit_numu.frontend.gates.unitaries import standard_matrix_at
from qiskit_numu.frontend.limits import MAX_NUMBER
from qiskit_numu.frontend.operations import Bindable
from qiskit_numu.jit.kernels import entry
from qiskit_numu.linalg.qubits import transfer_matrix
from qiskit_numu.machinery.formulas import kernels
from qiskit_numu.machinery.formulas.kernels import Evaluation, NodeRow
from qiskit_numu.machinery.interface import Unsupported
from qiskit_numu.threads.stopping import stoppable

_SAMPLES = 5  # for each angle: the standard gates have the frequencies 0, ±1/2 and ±1


class Angles:
    """Each angle is an offset plus a factor times a parameter, or else times an expression."""

    def __init__(self, numbers: Sequence[Number]) -> None:
        self._columns = np.zeros(len(numbers), int)
        self._factors, self._offsets = np.zeros((2, len(numbers)))
        self._expressions: list[tuple[int, float, ExpressionValue]] = []
        for place, number in enumerate(numbers):
            self._add(place, number, 1.0)

    def _add(self, place: int, number: Number, factor: float) -> None:
        if isinstance(number, Unbound):
            assert number.function is operator.mul
            self._add(place, number.arguments[1], factor * number.arguments[0])
        elif isinstance(number, ParameterValue):
            self._columns[place], self._factors[place] = number.position, factor
        elif not isinstance(number, ExpressionValue):
            self._offsets[place] = factor * number  # type: ignore[operator]
        elif (line := number.as_line()) is None:
            self._expressions.append((place, factor, number))
        else:
            self._columns[place], scale, offset = line
            self._factors[place], self._offsets[place] = factor * scale, factor * offset

    @property
    def varies(self) -> np.ndarray:
        """For each angle, whether it depends on a parameter."""
        varies = self._factors != 0
        varies[[place for place, *_ in self._expressions]] = True
        return np.asarray(varies)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The angles [point, angle] at some values of the parameters [point, parameter]."""
        with np.errstate(over="ignore"):
            angles = points.take(self._columns, axis=1) * self._factors + self._offsets
        if abs(angles).max(initial=0.0) > MAX_NUMBER:
            raise ValueError(f"At these values, an angle is over the limit of {MAX_NUMBER:g}.")
        for place, factor, expression in self._expressions:
            angles[:, place] = [factor * expression(point) for point in points]
        return np.asarray(angles)

    def pull_back(self, gradient: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Turn a gradient with respect to the angles into one with respect to the parameters."""
        found = np.bincount(self._columns, gradient * self._factors, len(point)).astype(float)
        for place, factor, expression in self._expressions:
            for position, derivative in expression.derivatives(point):
                found[position] += factor * derivative * gradient[place]
        return found

    def sensitivity(self, point: np.ndarray) -> float:
        """The largest norm of ∂θ/∂x, over the parameters x."""
        squares = np.bincount(self._columns, self._factors**2, len(point)).astype(float)
        for _, factor, expression in self._expressions:
            for position, derivative in expression.derivatives(point):
                squares[position] += (factor * derivative) ** 2
        return float(np.sqrt(squares.max(initial=0.0)))


class FourierSeries(NamedTuple):
    """The matrix Σ_w cos(f_w·θ) parts[w, 0] + sin(f_w·θ) parts[w, 1], for `frequencies` f."""

    frequencies: np.ndarray
    parts: np.ndarray


def series_of(matrix: Unbound) -> tuple[FourierSeries, tuple[Number, ...]]:
    """The Fourier series of a parametric unitary or transfer matrix, and the angles it takes."""
    is_transfer = matrix.function is transfer_matrix
    unitary = matrix.arguments[0] if is_transfer else matrix
    function, arguments = unitary.function, unitary.arguments
    if function is standard_matrix_at:
        return _sampled(arguments[0].name, len(arguments) - 1, is_transfer), arguments[1:]
    if function is rotation_matrix:
        return _sampled(arguments[0], 1, is_transfer), arguments[1:]
    if function is propagator and len(arguments[0]) <= 4:
        energies, basis, time = arguments
        terms = [((-e,), np.outer(v, v.conj())) for e, v in zip(energies, basis.T, strict=True)]
        return _from_exponentials(terms, is_transfer), (time,)
    raise Unsupported


@functools.cache
def _sampled(name: str, count: int, is_transfer: bool) -> FourierSeries:
    """The series of a standard gate, or of a rotation about these Pauli letters, by an FFT."""
    gate = get_standard_gate_name_mapping().get(name)
    grid = itertools.product(4 * np.pi * np.arange(_SAMPLES) / _SAMPLES, repeat=count)
    kind = gate and gate.base_class
    samples = [kind(*at).to_matrix() if kind else rotation_matrix(name, *at) for at in grid]
    shaped = np.reshape(samples, (_SAMPLES,) * count + samples[0].shape)
    spectrum = np.fft.fftn(shaped, axes=range(count)).reshape(np.shape(samples)) / len(samples)
    frequencies = itertools.product(np.fft.fftfreq(_SAMPLES, 2 / _SAMPLES), repeat=count)
    terms = [(f, c) for f, c in zip(frequencies, spectrum, strict=True) if abs(c).max() > 1e-12]
    return _from_exponentials(terms, is_transfer)


def _from_exponentials(terms: list[Any], is_transfer: bool) -> FourierSeries:
    """The series of the unitary Σ C exp(i f·θ), or of its transfer matrix, from pairs (f, C)."""
    if is_transfer:
        pairs = itertools.product(terms, repeat=2)
        terms = [(np.subtract(f, g), transfer_matrix(a, b)) for (f, a), (g, b) in pairs]
    parts = defaultdict[tuple[float, ...], Any](float)
    for frequency, matrix in terms:
        own, opposite = tuple(frequency), tuple(0.0 - np.array(frequency))
        sign = 1 if own >= opposite else -1
        parts[max(own, opposite)] += np.array([matrix, 1j * sign * matrix])
    stacked = np.array([*parts.values()])
    return FourierSeries(np.array([*parts]), stacked.real.copy() if is_transfer else stacked)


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
        self._known: dict[Any, tuple[Any, Any]] = {}  # by id; an entry keeps its object alive
        self._numbers: list[Number] = []
        self.starts = [self._matrix(matrix)[0] for matrix in stoppable(matrices)]
        self.angles, self.num_angles = Angles(self._numbers), len(self._numbers)
        self._table = np.array(self._rows, np.int64).reshape(-1, 8)
        self._arrays = {k: np.concatenate([[0], *own])[1:] for k, own in self._pools.items()}
        del self._known, self._pools, self._rows

    def evaluation(self) -> Evaluation:
        """A new `Evaluation`. Each thread needs its own."""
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
        entry(kernels.evaluate_entry, Evaluation.numba_type(self.scalar)).call(evaluation.address)
        return evaluation

    def pull_back(self, evaluation: Evaluation) -> np.ndarray:
        """The gradient with respect to the angles, once the matrices' `adjoints` are filled in."""
        evaluation.gradient[:] = 0.0
        entry(kernels.pull_back_entry, Evaluation.numba_type(self.scalar)).call(evaluation.address)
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
        """Add a matrix if it is new, and return its offset in `numbers` and its size."""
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
            return self._node(kernels.PRODUCT, self._dim**width, *starts)
        (frequencies, parts), angles = series_of(matrix)
        if parts.shape[-1] > self._dim**2:
            raise Unsupported
        starts = [self._pooled("numbers", parts), self._pooled("frequencies", frequencies)]
        self._numbers += angles
        rest = *frequencies.shape, len(self._numbers) - len(angles)
        return self._node(kernels.FOURIER, parts.shape[-1], *starts, *rest)

    def _embedded(self, matrix: Bindable, places: tuple[int, ...], width: int) -> int:
        if places == (0, 1)[:width]:
            return self._matrix(matrix)[0]
        sources = self._pooled("sources", _sources(places, self._dim))
        return self._node(kernels.GATHER, self._dim**2, self._matrix(matrix)[0], sources)[0]


@functools.cache
def _sources(places: tuple[int, ...], dim: int) -> np.ndarray:
    """For each element of a matrix embedded in two sites, its index in the matrix, or −1."""
    size = dim ** len(places)
    return bindings.embedded(np.arange(1, size * size + 1).reshape(size, size), places, 2, dim) - 1
