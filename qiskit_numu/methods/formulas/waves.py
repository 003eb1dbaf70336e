"""A gate's matrix as a trigonometric polynomial of its angles θ."""

import functools
import itertools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_numu.frontend.bindings import Number, Unbound
from qiskit_numu.frontend.gates.evolution import propagator, rotation_matrix
from qiskit_numu.frontend.gates.unitaries import standard_matrix_at
from qiskit_numu.linalg.qubits import transfer_matrix
from qiskit_numu.methods.function import Unsupported

_SAMPLES = 5  # for each angle: the standard gates have the frequencies 0, ±1/2 and ±1


class Waves(NamedTuple):
    """The matrix Σ_w cos(f_w·θ) parts[w, 0] + sin(f_w·θ) parts[w, 1], for `frequencies` f."""

    frequencies: np.ndarray
    parts: np.ndarray


def waves_of(matrix: Unbound) -> tuple[Waves, tuple[Number, ...]]:
    """Those of a unitary or of its transfer matrix, and its angles."""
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
def _sampled(name: str, count: int, is_transfer: bool) -> Waves:
    """By a Fourier transform. The name is that of a standard gate, or a rotation's letters."""
    gate = get_standard_gate_name_mapping().get(name)
    grid = itertools.product(4 * np.pi * np.arange(_SAMPLES) / _SAMPLES, repeat=count)
    samples = [
        gate.base_class(*at).to_matrix() if gate else rotation_matrix(name, *at) for at in grid
    ]
    shaped = np.reshape(samples, (_SAMPLES,) * count + samples[0].shape)
    spectrum = np.fft.fftn(shaped, axes=range(count)).reshape(np.shape(samples)) / len(samples)
    frequencies = itertools.product(np.fft.fftfreq(_SAMPLES, 2 / _SAMPLES), repeat=count)
    terms = [(f, c) for f, c in zip(frequencies, spectrum, strict=True) if abs(c).max() > 1e-12]
    return _from_exponentials(terms, is_transfer)


def _from_exponentials(terms: list[Any], is_transfer: bool) -> Waves:
    """From the pairs (f, C) of a unitary Σ C exp(i f·θ)."""
    if is_transfer:
        pairs = itertools.product(terms, repeat=2)
        terms = [(np.subtract(f, g), transfer_matrix(a, b)) for (f, a), (g, b) in pairs]
    parts = defaultdict[tuple[float, ...], Any](float)
    for frequency, matrix in terms:
        own, opposite = tuple(frequency), tuple(0.0 - np.array(frequency))
        sign = 1 if own >= opposite else -1
        parts[max(own, opposite)] += np.array([matrix, 1j * sign * matrix])
    stacked = np.array([*parts.values()])
    return Waves(np.array([*parts]), stacked.real.copy() if is_transfer else stacked)
