"""The values of saves, from a dense state."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_numu.frontend.observables import Term
from qiskit_numu.frontend.saves import SaveRequest
from qiskit_numu.linalg import matrix_products
from qiskit_numu.methods.dense.arrays import Poll, on_each_site, sites_first, to_matrices
from qiskit_numu.methods.dense.pauli_strings import spread, terms_of
from qiskit_numu.results.saves import ENTRY_BYTES, UNLIKELY, Value

_TO_OUTCOMES = np.array([[0.5, 0.5], [0.5, -0.5]])  # from the values of I and Z


class DenseView(NamedTuple):
    """A state, and what long work on it needs.

    Attributes:
        state: its elements in double precision, normalised, and with the global phase.
        site_of: the site of each active qubit. The others are in |0⟩.
        poll: raises if the batch is to end.
        reserve: raises if so many more bytes do not fit.
    """

    state: np.ndarray
    site_of: dict[int, int]
    is_density: bool
    poll: Poll
    reserve: Callable[[int], None]


def evaluate(request: SaveRequest, view: DenseView) -> Value:
    """One state's value. Those that can be averaged are real and linear in the state."""
    kind, qubits = request.kind, request.qubits
    places = [k for k, qubit in enumerate(qubits) if qubit in view.site_of]
    sites = [view.site_of[qubits[k]] for k in places]
    if kind == "statevector":
        return _with_idle(view.state, places, len(qubits))
    if kind == "amplitudes":
        return _pick(view.state, places, request.indices)
    if kind == "matrix_product_state":
        return _as_train(view, len(qubits))
    if kind == "amplitudes_squared":
        return _pick(_probabilities(view, sites), places, request.indices)
    if kind == "probabilities":
        return _with_idle(_probabilities(view, sites), places, len(qubits))
    if kind == "probabilities_dict":
        chances = _probabilities(view, sites)
        found = np.flatnonzero(chances > UNLIKELY)
        view.reserve(ENTRY_BYTES * len(found))
        keys = spread(found if len(qubits) < 63 else found.astype(object), places)
        return dict(zip(keys.tolist(), chances[found].tolist(), strict=True))
    if kind == "density_matrix":
        return _with_idle(_density_matrix(view, sites), places, len(qubits)).view(float)
    values = np.fromiter(_expectations(view, [term[0] for term in request.terms], qubits), float)
    return values @ np.array([term[1:] for term in request.terms]).reshape(-1, 2)  # ⟨O⟩, ⟨O²⟩


def _with_idle(table: np.ndarray, places: list[int], width: int) -> np.ndarray:
    """Widen a vector or matrix from the qubits at some places to all of them."""
    if len(places) == width:
        return np.ascontiguousarray(table)
    whole = np.zeros((1 << width,) * table.ndim, table.dtype)
    whole[np.ix_(*[spread(np.arange(len(table)), places)] * table.ndim)] = table
    return whole


def _pick(table: np.ndarray, places: list[int], indices: Sequence[int]) -> np.ndarray:
    """Some entries of a widened vector."""
    idle = ~sum(1 << place for place in places)
    rows = (1 << np.arange(len(places))) @ matrix_products.basis_bits(indices, places)
    return table[rows] * np.array([not index & idle for index in indices], float)


def _as_train(view: DenseView, width: int) -> list[np.ndarray]:
    held, tensors, bond = matrix_products.from_statevector(view.state), [], 1
    for qubit in range(width):
        site = view.site_of.get(qubit)
        tensors.append(np.eye(bond)[:, None] * [[1], [0j]] if site is None else held[site])
        bond = tensors[-1].shape[2]
    gammas, lambdas = matrix_products.vidal_form(tensors, range(width))
    return gammas + lambdas


def _traced(view: DenseView, sites: list[int]) -> np.ndarray:
    """The elements of a density operator that have I on all other sites, with an axis per site."""
    legs = sites_first(view.state, 4, sites)
    return legs[(slice(None),) * len(sites) + (0,) * (legs.ndim - len(sites))]


def _probabilities(view: DenseView, sites: list[int]) -> np.ndarray:
    if view.is_density:
        values = _traced(view, sites)[(slice(None, None, 3),) * len(sites)]
        return on_each_site(_TO_OUTCOMES, values.reshape(-1, 1), view.poll)[0].clip(0)
    chances = view.state.real**2 + view.state.imag**2
    return sites_first(chances, 2, sites).reshape(1 << len(sites), -1).sum(axis=1)


def _density_matrix(view: DenseView, sites: list[int]) -> np.ndarray:
    if view.is_density:
        matrices = to_matrices(_traced(view, sites).reshape(-1, 1), view.poll)
        return matrices[0].astype(complex, copy=False)
    slab = sites_first(view.state, 2, sites).reshape(1 << len(sites), -1)
    return slab @ slab.conj().T


def _expectations(view: DenseView, labels: list[str], qubits: tuple[int, ...]) -> Iterator[float]:
    strings = [(Term(1.0, label, qubits),) for label in labels]
    words, state = terms_of(strings, view.site_of, view.is_density).words, view.state
    indices = np.arange(0 if view.is_density else len(state))
    for (flips, signs, _, _), coefficient in zip(*words, strict=True):
        view.poll()
        if view.is_density:
            yield coefficient.real * state[flips]
        else:
            signed = np.where(np.bitwise_count(indices & signs) & 1, -state, state)
            yield (coefficient * np.vdot(state[indices ^ flips], signed)).real
