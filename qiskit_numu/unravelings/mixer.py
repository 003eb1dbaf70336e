"""The channel that is being sampled, as an adaptive unraveling sees it."""

import math

import numpy as np

from qiskit_numu.jit.buffers import Buffer, take
from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Complexes, Floats, Scalars, Struct, copy
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.unravelings.unravel import MAX_OUTCOMES


class Mixer(Struct):
    """A rule is an entry that takes this struct and the machine, and mixes `operators` in place.

    It may raise `count` to `MAX_OUTCOMES`, and returns NEXT, or GROW if it has asked for room. It
    must give the same answer when it is asked again, and leave the state alone.
    """

    dim: int
    count: int
    operators: Scalars  # [count, dim, dim]
    rho: Scalars  # [dim, dim], the reduced state in the operators' basis
    mixing: Complexes  # [count, count]: the identity, until `rotate_pair` turns it
    hint: Scalars  # [count, count]: the mixing to start from, for a rule that wants one
    scratch: Buffer  # four times the size of `operators`
    probabilities: Floats
    answered: int  # whether Python has just filled in a user's choice

    def resize(self, room: int, scalar: type) -> None:
        """Allocate for matrices and sets of operators of so many elements."""
        room = max(room, 4 * MAX_OUTCOMES)
        memory: np.ndarray = np.empty(6 * room, scalar)
        self.operators, self.rho = memory[:room], memory[room : 2 * room]
        self.scratch = memory[2 * room :]
        self.probabilities = np.empty(room // 4)
        self.mixing = np.empty(MAX_OUTCOMES**2, complex)


class AnyMachine(Struct):
    """The machine, for a rule that needs only the reduced state and so serves every method."""


@kernel
def reset_mixing(mixer: Mixer) -> None:
    """Start from the identity."""
    for i in range(mixer.count * mixer.count):
        mixer.mixing[i] = 0.0
    for i in range(mixer.count):
        mixer.mixing[i * mixer.count + i] = 1.0


@kernel
def apply_hint(mixer: Mixer) -> None:
    """Start from the hint."""
    count, size = mixer.count, mixer.dim * mixer.dim
    copy(mixer.mixing, mixer.hint, count * count)
    given = take(mixer.scratch, count * size)
    copy(given, mixer.operators, count * size)
    multiply(mixer.operators, Matrix(mixer.mixing, count, count), given, size)


@kernel
def order_pair(mixer: Mixer) -> None:
    """If there are two operators, order them so that φ lies between −π/4 and π/4."""
    if mixer.count == 2 and (mixer.mixing[0] * mixer.mixing[1].conjugate()).real < 0.0:
        rotate_pair(mixer, 0, 1, (0.0, 0.0, -1.0))


@kernel
def rotate_pair(mixer: Mixer, first: int, second: int, axis: tuple[float, float, float]) -> None:
    """Mix two operators by the unitary whose rows are the eigenvectors of axis · σ.

    The axis need not have length 1. Its opposite gives the same two operators in the other order;
    the one with x ≥ 0 is taken, which puts the paper's φ between −π/4 and π/4.
    """
    x, y, z = axis if axis[0] >= 0.0 else (-axis[0], -axis[1], -axis[2])
    length = math.sqrt(x * x + y * y + z * z)
    if not 0.0 < length < math.inf:
        return
    a, b = (complex(length + z), complex(x, y)) if z >= 0 else (complex(x, -y), complex(length - z))
    inverse = 1.0 / math.sqrt(2.0 * length * (length + abs(z)))
    size, count = mixer.dim * mixer.dim, mixer.count
    row = (a * inverse, b * inverse)
    _turn(mixer.operators[first * size :], mixer.operators[second * size :], size, row)
    _turn(mixer.mixing[first * count :], mixer.mixing[second * count :], count, row)


@kernel
def _turn(upper: Complexes, lower: Complexes, size: int, row: tuple[complex, complex]) -> None:
    a, b = row
    for i in range(size):
        u, v = upper[i], lower[i]
        upper[i], lower[i] = a * u + b * v, a.conjugate() * v - b.conjugate() * u
