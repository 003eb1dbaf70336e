"""The terms of a pub's observables, grouped into the bases that measure them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from qiskit.primitives.containers import ObservablesArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparseObservable
from scipy.sparse import csr_array

from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.provider.estimator import _flat_indices

_AXIS = dict(zip("X+-YrlZ01", (1, 1, 1, 2, 2, 2, 3, 3, 3), strict=True))
_MEASURED = str.maketrans("X+-Yrl", "Z01Z01")

Product = tuple[str, tuple[int, ...]]  # letters and their qubits


class Block(NamedTuple):
    """Products that are measured in one basis at the same bindings, as they read after it."""

    basis: int
    bindings: list[int]
    observables: ObservablesArray


class Terms:
    """A *reading* is one product at one binding. They are numbered block by block.

    Attributes:
        bases: [basis, qubit], with 1, 2, 3 for X, Y, Z, and 0 for a qubit that no basis reads.
        products: that of each reading.
        coefficients: [entry of the flattened pub, reading].
    """

    def __init__(self, pub: EstimatorPub) -> None:
        width = pub.circuit.num_qubits
        sums = read_observables(pub.observables.ravel().sparse_observables_array().tolist(), width)
        shapes = pub.parameter_values.shape, pub.observables.shape
        entries = list(zip(*(_flat_indices(s, pub.shape).tolist() for s in shapes), strict=True))
        distinct = list(dict.fromkeys(term[1:] for terms in sums for term in terms))
        self.bases, basis_of = _bases(distinct, width)
        needed = defaultdict[tuple[int, int], dict[Product, None]](dict)
        for binding, observable in entries:
            for term in sums[observable]:
                needed[binding, basis_of[term[1:]]][term[1:]] = None
        shared = defaultdict[tuple[int, tuple[Product, ...]], list[int]](list)
        for (binding, basis), products in needed.items():
            shared[basis, tuple(products)].append(binding)
        self.blocks = [Block(b, own, _measured(ps, width)) for (b, ps), own in shared.items()]
        readings = [(b, p) for (_, products), own in shared.items() for b in own for p in products]
        self.products = [product for _, product in readings]
        number = {reading: k for k, reading in enumerate(readings)}
        cells = [
            (term.coefficient, entry, number[binding, term[1:]])
            for entry, (binding, observable) in enumerate(entries)
            for term in sums[observable]
        ]
        values, rows, columns = zip(*cells, strict=True)
        self.coefficients = csr_array((values, (rows, columns)), (len(entries), len(readings)))


def _bases(products: list[Product], width: int) -> tuple[np.ndarray, dict[Product, int]]:
    """Give each product the first basis that it fits, heavy products first."""
    bases, basis_of, count = np.zeros((len(products), width), np.uint8), {}, 0
    for letters, qubits in sorted(products, key=lambda product: -len(product[1])):
        axes, taken = [_AXIS[letter] for letter in letters], bases[: count + 1, qubits]
        basis = basis_of[letters, qubits] = int(((taken == 0) | (taken == axes)).all(1).argmax())
        bases[basis, qubits], count = axes, max(count, basis + 1)
    # A free qubit takes a letter that it has elsewhere, so that few gates depend on the basis.
    return np.where(bases[:count], bases[:count], bases.max(axis=0)), basis_of


def _measured(products: tuple[Product, ...], width: int) -> ObservablesArray:
    terms = [(letters.translate(_MEASURED), qubits, 1) for letters, qubits in products]
    return ObservablesArray([SparseObservable.from_sparse_list([term], width) for term in terms])
