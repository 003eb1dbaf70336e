"""Calls the split kernel from Python."""

import numpy as np

from qiskit_numu.linalg.matrices import Matrix
from qiskit_numu.linalg.split import split
from qiskit_numu.linalg.workspace import Meter, Workspace
from tests.jit.calling import call


def run_split(matrix, threshold, cap=10**6, room=0):
    """Return the isometry [rank, rows], the remainder [rank, columns] and the dropped weight."""
    scalar = complex if np.iscomplexobj(matrix) else float
    space = Workspace(threshold=threshold, cap=cap, meter=Meter())
    space.resize(matrix.size + room, scalar)
    remainder, (rows, columns) = np.empty_like(matrix), matrix.shape
    result = call(split, remainder, space, Matrix(matrix, rows, columns), True, scalar=scalar)
    isometry = space.isometry[: result.rank * rows].reshape(result.rank, rows)
    return (
        isometry,
        remainder[: result.rank],
        result.dropped / result.total if result.rank else np.nan,
    )


def with_spectrum(rng, shape, values, scalar=complex):
    """A random matrix with the given singular values, scaled to norm 1."""

    def isometry(size):
        raw = rng.normal(size=(size, len(values))).astype(scalar)
        if scalar is complex:
            raw += 1j * rng.normal(size=raw.shape)
        return np.linalg.qr(raw)[0]

    return (isometry(shape[0]) * values / np.linalg.norm(values)) @ isometry(shape[1]).T
