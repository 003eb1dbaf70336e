"""Constructors of common channels, as `qiskit.quantum_info.Kraus` objects."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit.quantum_info import Kraus

from qiskit_numu.linalg.qubits import PAULIS
from qiskit_numu.noise import checks
from qiskit_numu.noise.operators import as_matrix, from_choi, kron_sets, without_zeros

_MAX_LINDBLAD_QUBITS = 5


def amplitude_damping(p: float) -> Kraus:
    """Return the decay of |1⟩ to |0⟩, with the operators diag(1, √(1−p)) and √p |0⟩⟨1|.

    Args:
        p: the probability of decay, from 0 to 1.
    """
    p = checks.check_number("The probability p", p, 0, 1)
    return Kraus([np.diag([1, math.sqrt(1 - p)]), np.array([[0, math.sqrt(p)], [0, 0]])])


def phase_flip(p: float) -> Kraus:
    """Return the channel with the operators √(1−p) I and √p Z.

    Args:
        p: the probability of Z, from 0 to 1. Aer's `phase_damping_error(λ)` is this channel
            at p = (1 − √(1−λ))/2.
    """
    return _flip(p, 3)


def bit_flip(p: float) -> Kraus:
    """Return the channel with the operators √(1−p) I and √p X.

    Args:
        p: the probability of X, from 0 to 1.
    """
    return _flip(p, 1)


def bit_phase_flip(p: float) -> Kraus:
    """Return the channel with the operators √(1−p) I and √p Y.

    Args:
        p: the probability of Y, from 0 to 1.
    """
    return _flip(p, 2)


def depolarizing(p: float, num_qubits: int = 1) -> Kraus:
    """Return the channel ρ → (1−p) ρ + p I/2ⁿ, as Aer's `depolarizing_error` defines it.

    The operators are the 4ⁿ Pauli strings, the identity first.

    Args:
        p: the depolarizing probability, from 0 to 4ⁿ/(4ⁿ−1).
        num_qubits: n, from 1 to 6.
    """
    if not isinstance(num_qubits, numbers.Integral):
        raise TypeError(f"num_qubits must be an integer, got {num_qubits!r}.")
    if not 1 <= num_qubits <= 6:
        raise ValueError(
            f"num_qubits must be between 1 and 6, got {num_qubits}: the channel has 4^n dense "
            "operators. For wider Pauli noise use Aer's PauliError or PauliLindbladError."
        )
    terms = 4 ** int(num_qubits)
    p = checks.check_number("The probability p", p, 0, terms / (terms - 1))
    weights = np.full(terms, p / terms)
    weights[0] = max(0.0, 1 - p * (terms - 1) / terms)
    return Kraus(list(np.sqrt(weights)[:, None, None] * kron_sets([PAULIS] * num_qubits)))


def thermal_relaxation(t1: float, t2: float, time: float) -> Kraus:
    """Return the relaxation of a qubit towards |0⟩.

    The population of |1⟩ decays as exp(−time/t1), and coherences as exp(−time/t2).

    Args:
        t1: the energy relaxation time. It may be infinite.
        t2: the coherence time, at most 2·t1.
        time: the duration, in the unit of `t1` and `t2`.
    """
    return Kraus(list(relaxation_operators(t1, t2, time)))


def lindblad_channel(jump_operators: Iterable[Any], time: float) -> Kraus:
    """Return the exact evolution under dρ/dt = Σ_k L_k ρ L_k† − ½ {L_k† L_k, ρ}.

    Args:
        jump_operators: the L_k, each with the square root of its rate included, as matrices or
            `quantum_info` operators on the same one to five qubits.
        time: the duration.

    Returns:
        A minimal set of operators, the heaviest first.
    """
    from scipy.linalg import expm

    time = checks.check_time(time)
    if hasattr(jump_operators, "num_qubits"):
        jump_operators = [jump_operators]
    jumps = checks.check_matrices([as_matrix(jump) for jump in jump_operators], "Jump operators")
    size = jumps.shape[1]
    if size > 2**_MAX_LINDBLAD_QUBITS:
        raise ValueError(
            f"Jump operators may act on at most {_MAX_LINDBLAD_QUBITS} qubits, got "
            f"{checks.qubits_of(size)}. Make one channel for each group of qubits."
        )
    one = np.eye(size)
    loss = np.einsum("kji,kjl->il", jumps.conj(), jumps)
    generator = sum(np.kron(jump, jump.conj()) for jump in jumps)  # acts on ρ row by row
    generator = generator - (np.kron(loss, one) + np.kron(one, loss.T)) / 2
    evolution = expm(time * generator).reshape((size,) * 4)  # out, out*, in, in*
    choi = evolution.transpose(2, 0, 3, 1).reshape(size**2, size**2)
    return Kraus(list(checks.check_kraus(from_choi(choi))))


def relaxation_operators(t1: float, t2: float, time: float, excited: float = 0.0) -> np.ndarray:
    """Return minimal operators for relaxation towards a population `excited` of |1⟩."""
    t1, t2 = checks.check_lifetimes(t1, t2)
    time = checks.check_time(time)
    decay = -math.expm1(-time / t1)
    up, down = excited * decay, (1 - excited) * decay
    coherence = math.exp(-time / t2)
    # The diagonal operators are the eigenvectors of [[1 − up, coherence], [coherence, 1 − down]].
    # Its determinant is written without cancellation, so that T2 = 2·T1 leaves no stray operator.
    determinant = up * down - (1 - decay) * math.expm1(-time * max(0.0, 2 / t2 - 1 / t1))
    large = 1 - decay / 2 + math.hypot((down - up) / 2, coherence)
    angle = math.atan2(2 * coherence, down - up) / 2
    cos, sin = math.cos(angle), math.sin(angle)
    operators = np.zeros((4, 2, 2), dtype=complex)
    operators[0] = math.sqrt(large) * np.diag([cos, sin])
    operators[1, 0, 1] = math.sqrt(down)
    operators[2] = math.sqrt(determinant / large) * np.diag([sin, -cos])
    operators[3, 1, 0] = math.sqrt(up)
    return without_zeros(operators)


def _flip(p: float, letter: int) -> Kraus:
    p = checks.check_number("The probability p", p, 0, 1)
    return Kraus([math.sqrt(1 - p) * PAULIS[0], math.sqrt(p) * PAULIS[letter]])
