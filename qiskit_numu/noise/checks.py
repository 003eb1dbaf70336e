"""Checks of the numbers, matrices and qubit lists that describe noise."""

import math
import numbers
from typing import Any

import numpy as np

# How far Σ K†K may lie from the identity, or a sum of probabilities from 1. It admits single
# precision; what is admitted is then normalised exactly.
TOLERANCE = 1e-6

# Limits on one dense channel: its qubits, and the complex numbers in all its operators (256 MiB).
MAX_DENSE_QUBITS = 10
MAX_DENSE_ENTRIES = 2**24


def check_number(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float, or raise unless it is a real number in [low, high]."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be between {low:g} and {high:g}, got {value}.")
    return float(value)


def check_time(time: Any) -> float:
    """Return a finite duration that is not negative."""
    if check_number("time", time, 0, math.inf) == math.inf:
        raise ValueError(f"time must be finite, got {time}.")
    return float(time)


def check_lifetimes(t1: Any, t2: Any) -> tuple[float, float]:
    """Return physical relaxation times: positive, possibly infinite, with T2 ≤ 2·T1."""
    t1, t2 = check_number("t1", t1, 0, math.inf), check_number("t2", t2, 0, math.inf)
    if t1 == 0 or t2 == 0:
        raise ValueError(f"t1 and t2 must be positive, got t1={t1:g} and t2={t2:g}.")
    if t2 > 2 * t1 * (1 + 1e-12):
        raise ValueError(f"t2 cannot exceed 2·t1, got t1={t1:g} and t2={t2:g}.")
    return t1, t2


def check_dense(num_operators: int, num_qubits: int) -> None:
    """Refuse a dense channel before it is built, if it is beyond the limits."""
    if num_qubits > MAX_DENSE_QUBITS or num_operators * 4**num_qubits > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"A dense channel on {num_qubits} qubits with {num_operators} operator(s) is too "
            f"large: the limits are {MAX_DENSE_QUBITS} qubits and {MAX_DENSE_ENTRIES} matrix "
            "entries. Apply it as several smaller channels, or, if it is Pauli noise, give it as "
            "Aer's PauliError or PauliLindbladError, which may have any width."
        )


def regular_array(value: Any, what: str) -> np.ndarray:
    """Return a new complex array, or raise unless the value is a regular one of numbers."""
    try:
        return np.array(value, dtype=complex)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a regular array of numbers, all of one shape.") from error


def finite_array(value: Any, what: str) -> np.ndarray:
    """Like `regular_array`, but refuse NaN and infinity too."""
    array = regular_array(value, what)
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, with no NaN or infinity.")
    return array


def check_matrices(matrices: Any, what: str) -> np.ndarray:
    """Return a new array [m, d, d] of finite matrices on qubits, from one matrix or several."""
    stack = finite_array(matrices, what)
    if stack.size == 0:
        raise ValueError(f"{what} are missing: give at least one matrix.")
    if stack.ndim == 2:
        stack = stack[None]
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not _is_qubit_size(stack.shape[1]):
        raise ValueError(
            f"{what} must be square matrices of shape (2^n, 2^n) for n qubits, "
            f"got an array of shape {stack.shape}."
        )
    return stack


def check_kraus(operators: Any) -> np.ndarray:
    """Return operators [m, d, d] that preserve the trace to rounding, or raise."""
    stack = check_matrices(operators, "Kraus operators")
    dimension = stack.shape[1]
    check_dense(len(stack), qubits_of(dimension))
    rows = stack.reshape(-1, dimension)
    total = rows.conj().T @ rows
    deviation = np.abs(total - np.eye(dimension)).max()
    if not deviation <= TOLERANCE:
        raise ValueError(
            "The Kraus operators are not trace preserving: the sum of K†K differs from the "
            f"identity by {deviation:.3g}, and at most {TOLERANCE:g} is allowed. "
            "Look for a missing operator or square root."
        )
    if deviation > 1e-14:
        values, vectors = np.linalg.eigh(total)
        stack = stack @ ((vectors / np.sqrt(values)) @ vectors.conj().T)
    return stack


def check_distribution(probabilities: Any, what: str) -> np.ndarray:
    """Return a new array whose last axis holds probabilities that sum to 1, or raise."""
    given = finite_array(probabilities, what)
    values = given.real
    if values.ndim == 0:
        raise ValueError(f"{what} must be an array, got the single number {probabilities}.")
    if given.imag.any() or (values < -1e-8).any() or (values > 1 + TOLERANCE).any():
        raise ValueError(f"{what} must be between 0 and 1, got {np.real_if_close(given)}.")
    values = values.clip(min=0)
    totals = values.sum(axis=-1, keepdims=True)
    if (np.abs(totals - 1) > TOLERANCE).any():
        where = " in each row" if values.ndim > 1 else ""
        raise ValueError(f"{what} must sum to 1{where}, but they sum to {totals.ravel()}.")
    return values / totals


def check_readout(probabilities: Any) -> np.ndarray:
    """Return a new matrix [true, recorded] on one or more bits, or raise."""
    matrix = check_distribution(probabilities, "Readout probabilities[true][recorded]")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not _is_qubit_size(len(matrix)):
        raise ValueError(
            "Readout probabilities must be a square matrix of shape (2^n, 2^n) for n qubits, "
            f"got shape {matrix.shape}."
        )
    return matrix


def check_qubits(qubits: Any) -> tuple[int, ...]:
    """Return distinct qubit indices, from one index or several."""
    listed = tuple(qubits) if np.iterable(qubits) else (qubits,)
    if not all(isinstance(q, numbers.Integral) and not isinstance(q, bool) for q in listed):
        raise TypeError(f"qubits must be integer positions in circuit.qubits, got {qubits!r}.")
    if not listed:
        raise ValueError("qubits is empty. Pass None for all qubits.")
    if min(listed) < 0 or len(set(listed)) != len(listed):
        raise ValueError(f"qubits must be distinct and not negative, got {list(listed)}.")
    return tuple(map(int, listed))


def qubits_of(dimension: int) -> int:
    """Return n for a dimension of 2^n."""
    return dimension.bit_length() - 1


def _is_qubit_size(dimension: int) -> bool:
    return dimension >= 2 and dimension & (dimension - 1) == 0
