"""A device's calibrated noise: that of Aer's `NoiseModel.from_backend`, made as it is needed.

A gate is followed by depolarizing noise, and then by the relaxation of its qubits for its duration.
The depolarizing noise makes up the rest of the gate's calibrated error. Errors have the branches
that Aer's have, in the same order, so an unraveling samples the same operators from both.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from qiskit.circuit import Gate, Measure
from qiskit.quantum_info import Choi, Kraus
from qiskit.transpiler import Target

from qiskit_numu.noise import checks
from qiskit_numu.noise.branches import RESET_MOVE, STANDARD_SETS, Word, word_factors
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.tables import NoiseTables, Relaxation

_Z = 3  # as a move
_MISREADS = ("prob_meas1_prep0", "prob_meas0_prep1")


@dataclass(frozen=True)
class GateError:
    """An instruction's calibration. `lifetimes` has T1 and T2 for each of its qubits."""

    lifetimes: tuple[tuple[float, float], ...]
    duration: float
    error: float

    @property
    def num_qubits(self) -> int:
        """How many qubits it acts on."""
        return len(self.lifetimes)

    @property
    def depolarizing(self) -> float:
        """The chance of the fully depolarizing channel that brings the error to the given one."""
        dim, time = 2**self.num_qubits, self.duration
        each = [
            (1 + 2 * math.exp(-time / t2) + math.exp(-time / t1)) / 4 for t1, t2 in self.lifetimes
        ]
        fidelity = (dim * math.prod(each) + 1) / (dim + 1)  # the average one, of relaxation alone
        rest = min(self.error, dim / (dim + 1)) - (1 - fidelity)
        if self.error <= 1 - fidelity:
            return 0.0
        return min(dim * rest / (dim * fidelity - 1), dim**2 / (dim**2 - 1))

    @property
    def is_ideal(self) -> bool:
        """Whether it does nothing."""
        is_lasting = all(t2 == math.inf for _, t2 in self.lifetimes)
        return not self.error and (is_lasting or not self.duration)


@functools.lru_cache(maxsize=4096)
def gate_factors(error: GateError) -> tuple[Placed, ...]:
    """Return the channels that make up a gate's error."""
    width, chance, sets = error.num_qubits, error.depolarizing, list(STANDARD_SETS)
    strings = [row[::-1] for row in itertools.product(range(4), repeat=width)]
    paulis = [tuple((p, (qubit,)) for qubit, p in enumerate(row) if p) for row in strings]
    chances = [1 - chance / (len(paulis) / (len(paulis) - 1))] + [chance / len(paulis)] * (
        len(paulis) - 1
    )
    stages: list[list[tuple[Word, float]]] = [list(zip(paulis, chances, strict=True))]
    for qubit in reversed(range(width)):
        stages.append(_relaxation(*error.lifetimes[qubit], error.duration, qubit, sets))
    words, weights = [], []
    for branch in itertools.product(*stages):
        if (weight := math.prod(chance for _, chance in branch)) > 0:
            words.append(sum((word for word, _ in branch), ()))
            weights.append(weight)
    return tuple(word_factors(words, np.array(weights) / sum(weights), sets, width))


def _relaxation(
    t1: float, t2: float, time: float, qubit: int, sets: list[np.ndarray]
) -> list[tuple[Word, float]]:
    """Return its branches. If T2 > T1 it is no mixture, and its operators join `sets`."""
    if t2 > t1 and time:
        sets.append(_relaxation_operators(t1, t2, time))
        return [(((len(sets) - 1, (qubit,)),), 1.0)]
    reset = -math.expm1(-time / t1)
    flip = -(1 - reset) * math.expm1(-time * (1 / t2 - 1 / t1)) / 2
    return [((), 1 - flip - reset), (((_Z, (qubit,)),), flip), (((RESET_MOVE, (qubit,)),), reset)]


@functools.lru_cache(maxsize=4096)
def _relaxation_operators(t1: float, t2: float, time: float) -> np.ndarray:
    decay, coherence = 1 - np.exp(-time * (1 / t1)), np.exp(-time * (1 / t2))
    choi = np.diag([1, 0, decay, 1 - decay])
    choi[0, 3] = choi[3, 0] = coherence
    return checks.check_kraus(Kraus(Choi(choi)).data)


def device_tables(target: Target) -> NoiseTables:
    """Return a device's noise, with each gate's error as yet a `GateError`."""
    lifetimes = [_lifetimes(each) for each in target.qubit_properties or ()]
    tables = NoiseTables(basis_gates=frozenset(target.operation_names))
    if lifetimes:
        tables.passes.append(Relaxation({q: (*t, 0.0) for q, t in enumerate(lifetimes)}, target.dt))
    for name in target.operation_names:
        operation = target.operation_from_name(name)
        for qubits, known in target[name].items():
            if known is None or qubits is None:
                continue
            if name == "measure":
                zero, one = (getattr(known, each, known.error) or 0.0 for each in _MISREADS)
                if max(zero, one) > 1e-8:
                    tables.local_readouts[qubits] = np.array([[1 - zero, zero], [one, 1 - one]])
            elif not isinstance(operation, Measure):
                own = tuple(lifetimes[q] if lifetimes else (math.inf, math.inf) for q in qubits)
                error = (known.error or 0.0) if isinstance(operation, Gate) else 0.0
                if not (entry := GateError(own, known.duration or 0.0, error)).is_ideal:
                    tables.local.setdefault(name, {})[qubits] = entry
    tables.local_readouts = {q: checks.check_readout(m) for q, m in tables.local_readouts.items()}
    return tables


def _lifetimes(properties: object) -> tuple[float, float]:
    """Return T1 and T2. A missing one is as long as it can be, and T2 is at most 2 T1."""
    t1, t2 = (getattr(properties, name, None) or math.inf for name in ("t1", "t2"))
    return t1, min(t2, 2 * t1)
