"""Calls the split kernel from Python."""

import numpy as np

from qiskit_numu.jit.kernels import entry
from qiskit_numu.jit.structs import Scalars, Struct
from qiskit_numu.linalg.matrices import Matrix
from qiskit_numu.linalg.meter import Meter
from qiskit_numu.linalg.split import split
from qiskit_numu.linalg.workspace import Workspace


class Problem(Struct):
    space: Workspace
    matrix: Scalars
    remainder: Scalars
    rows: int
    columns: int
    dropped: float


def _solve(problem):
    matrix = Matrix(problem.matrix, problem.rows, problem.columns)
    cut = split(problem.remainder, problem.space, matrix, problem.space.cap > 0)
    problem.dropped = cut.dropped / cut.total
    return cut.rank


def prepare(matrix, threshold, cap, failures=0):
    """Return the struct of a split, and a function that runs it and gives the rank."""
    scalar = complex if np.iscomplexobj(matrix) else float
    space = Workspace(threshold=threshold, cap=cap, failures=failures, meter=Meter())
    space.resize(matrix.size, scalar)
    rows, columns = matrix.shape
    problem = Problem(
        space=space, matrix=matrix, remainder=np.empty_like(matrix), rows=rows, columns=columns
    )
    solve = entry(_solve, Problem.numba_type(scalar)).call
    return problem, lambda: solve(problem.address)


def run_split(matrix, threshold, cap=10**6, failures=0):
    """Return the isometry [rank, rows], the remainder [rank, columns] and the dropped weight."""
    problem, solve = prepare(matrix, threshold, cap, failures)
    rank, (rows, columns) = solve(), matrix.shape
    isometry = problem.space.isometry[: rank * rows].reshape(rank, rows)
    return isometry, problem.remainder[:rank].reshape(rank, columns), problem.dropped


def with_spectrum(rng, shape, values, scalar=complex):
    """A random matrix with the given singular values, scaled to norm 1."""

    def frame(size):
        raw = rng.normal(size=(size, len(values))).astype(scalar)
        if scalar is complex:
            raw += 1j * rng.normal(size=raw.shape)
        return np.linalg.qr(raw)[0]

    return (frame(shape[0]) * values / np.linalg.norm(values)) @ frame(shape[1]).T
