"""An MPS as a list of NumPy tensors: canonical forms, amplitudes, state vector and Vidal form.

Tensors are [left, physical, right], and `order[site]` is the qubit at a site.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from qiskit_numu.threads.stopping import allow

Tensors = Sequence[np.ndarray]

# Schmidt values below this share of the largest are rounding error.
_CUTOFF = 1e-13


def basis_bits(indices: Sequence[int], qubits: Sequence[int]) -> np.ndarray:
    """The bits [qubit, index] of basis states of any width."""
    return np.array([[index >> qubit & 1 for index in indices] for qubit in qubits], dtype=np.intp)


def amplitudes(tensors: Tensors, order: Sequence[int], indices: Sequence[int]) -> np.ndarray:
    """The amplitudes of some basis states."""
    rows, each = np.ones((len(indices), 1), dtype=complex), np.arange(len(indices))
    for tensor, bits in zip(tensors, basis_bits(indices, order), strict=True):
        rows = np.tensordot(rows, tensor, 1)[each, bits]
    return rows[:, 0]


def statevector(tensors: Tensors, order: Sequence[int]) -> np.ndarray:
    """All amplitudes, or all tr(Pρ) of an MPDO. The two halves meet in one matrix product."""
    middle = len(tensors) // 2
    left = right = np.ones((1, 1), dtype=tensors[0].dtype)
    for tensor in tensors[:middle]:
        left = np.tensordot(left, tensor, 1).reshape(-1, tensor.shape[2])
    for tensor in reversed(tensors[middle:]):
        right = np.tensordot(tensor, right, 1).reshape(tensor.shape[0], -1)
    legs = (left @ right).reshape([tensors[0].shape[1]] * len(order))
    return legs.transpose(np.argsort(order)[::-1]).ravel()


def in_qubit_order(tensors: Tensors, order: Sequence[int]) -> list[np.ndarray]:
    """The same state with qubit k at site k, right-canonical and of norm 1."""
    mps, qubits = right_canonical(tensors)[0], list(order)
    while qubits != sorted(qubits):
        _bubble_sort_pass(mps, qubits)
        mps = right_canonical(mps)[0]
    return mps


def with_unit_trace(tensors: Tensors) -> list[np.ndarray]:
    """Divide an MPDO in the Pauli basis by its trace. That may overflow, so go site by site."""
    result, left = [], np.ones(1)
    for tensor in tensors:
        left = left @ tensor[:, 0]
        if not (scale := left[abs(left).argmax()]):
            raise ValueError("The MPDO has no trace. If truncation took it, raise the bond cap.")
        result.append(tensor / scale)
        left = left / scale
    return result


def spectra(tensors: Tensors) -> list[np.ndarray]:
    """The squared Schmidt values of each bond, largest first."""
    return [values**2 for values in centred(tensors)[1]]


def vidal_form(tensors: Tensors, order: Sequence[int]) -> list[np.ndarray]:
    """The tensors Γ in qubit order, followed by the Schmidt values λ between them."""
    centres, lambdas, _ = centred(in_qubit_order(tensors, order))  # a centre is λ Γ λ
    sides = zip(centres, itertools.pairwise([np.ones(1), *lambdas, np.ones(1)]), strict=True)
    return [centre / left[:, None, None] / right for centre, (left, right) in sides] + lambdas


def from_vidal(gammas: Sequence[Any], lambdas: Sequence[Any]) -> list[np.ndarray]:
    """The tensors of a state given as a pair of matrices Γ per site and a vector λ per bond."""
    tensors, bond = [], 1
    for site, (pair, values) in enumerate(zip(gammas, [*lambdas, [1.0]], strict=True)):
        gamma, weights = np.array(pair, dtype=complex), np.ravel(values)
        if gamma.shape != (2, bond, len(weights)):
            raise ValueError(
                f"site {site} needs two {bond}×{len(weights)} matrices, not the shape {gamma.shape}"
            )
        tensors.append(gamma.transpose(1, 0, 2) * weights)
        bond = len(weights)
    return tensors


def with_idle_sites(held: Mapping[int, np.ndarray], width: int, site: Any) -> list[np.ndarray]:
    """The tensors at some positions, and at all others a qubit in the state `site`."""
    tensors, bond = [], 1
    for position in range(width):
        idle = np.eye(bond)[:, None, :] * np.array(site)[:, None]
        tensors.append(held.get(position, idle))
        bond = tensors[-1].shape[2]
    return tensors


def from_statevector(vector: np.ndarray) -> list[np.ndarray]:
    """The tensors of a dense state."""
    return from_dense(vector.reshape([2] * (vector.size.bit_length() - 1)).T)


def from_dense(array: np.ndarray, cutoff: float = _CUTOFF) -> list[np.ndarray]:
    """An array as a product of tensors, one for each of its indices, by successive SVDs."""
    rest, tensors = array.reshape(1, -1), []
    for size in array.shape[:-1]:
        allow(6 * rest.nbytes)
        left, values, right = reduced_svd(rest.reshape(len(rest) * size, -1), cutoff)
        tensors.append(left.reshape(len(rest), size, -1))
        rest = values[:, None] * right
    return [*tensors, rest[:, :, None]]


def right_canonical(tensors: Tensors) -> tuple[list[np.ndarray], float]:
    """The same MPS with orthonormal rows and norm 1, and the logarithm of its norm."""
    result, carried, logarithm = [], np.ones((1, 1)), 0.0
    for tensor in reversed(tensors):
        matrix, right = (tensor @ carried).reshape(len(tensor), -1), carried.shape[1]
        norm = np.linalg.norm(matrix)
        if not 0 < norm < np.inf:
            raise ValueError("its norm is zero, infinite or NaN")
        isometry, triangle = np.linalg.qr(matrix.T / norm)
        result.append(np.ascontiguousarray(isometry.T).reshape(-1, tensor.shape[1], right))
        carried, logarithm = triangle.T, logarithm + float(np.log(norm))
    if result:
        result[-1] = result[-1] * carried.item()
    return result[::-1], logarithm


def centred(tensors: Tensors) -> tuple[list[np.ndarray], list[np.ndarray], float]:
    """Each site's tensor when the centre is there, the Schmidt values, and log of the norm."""
    (centre, *others), log_norm = right_canonical(tensors)
    centres, spectra = [], []
    for tensor in others:
        left, values, right = reduced_svd(centre.reshape(-1, centre.shape[2]))
        centres.append((left * values).reshape(*centre.shape[:2], -1))
        spectra.append(values)
        centre = np.tensordot(values[:, None] * right, tensor, 1)
    return [*centres, centre], spectra, log_norm


def _bubble_sort_pass(mps: list[np.ndarray], qubits: list[int]) -> None:
    """One pass of bubble sort by qubit, in place. The MPS must be right-canonical."""
    for site in range(len(mps) - 1):
        pair = np.tensordot(mps[site], mps[site + 1], 1)  # [left, a, b, right]
        if qubits[site] > qubits[site + 1]:
            qubits[site], qubits[site + 1] = qubits[site + 1], qubits[site]
            pair = pair.transpose(0, 2, 1, 3)
        left, values, right = reduced_svd(pair.reshape(len(pair) * pair.shape[1], -1))
        mps[site] = left.reshape(*pair.shape[:2], -1)
        mps[site + 1] = (values[:, None] * right).reshape(-1, *pair.shape[2:])


def reduced_svd(matrix: np.ndarray, cutoff: float = _CUTOFF) -> tuple[np.ndarray, ...]:
    """U, the singular values and V†, without the values below a share of the largest."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    rank = max(1, np.count_nonzero(values > cutoff * values[0]))
    return left[:, :rank], values[:rank], right[:rank]
