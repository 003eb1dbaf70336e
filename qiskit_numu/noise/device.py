"""A device's calibrated noise: that of Aer's `NoiseModel.from_backend`, made as it is needed.

A gate is followed by depolarizing noise, and then by the relaxation of its qubits for its duration.
The depolarizing noise makes up the rest of the gate's calibrated error. Errors have the branches
that Aer's have, in the same order, so an unraveling samples the same operators from both.

One thing differs. A measurement such as `measure_2` has its calibrated error as its readout error.
Aer gives it that of `measure`, and relaxation besides.
"""

import functools
import itertools
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Gate, Measure
from qiskit.quantum_info import Choi, Kraus
from qiskit.transpiler import Target

from qiskit_numu.noise import checks
from qiskit_numu.noise.factors import RESET_INDEX, STANDARD_SETS, Steps, branch_factors
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.tables import NoiseTables, Relaxation

_Z = 3  # its index in `STANDARD_SETS`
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
    def fidelity(self) -> float:
        """The average gate fidelity of the relaxation alone."""
        dim, time = 2**self.num_qubits, self.duration
        decays = [(math.exp(-time / t1), math.exp(-time / t2)) for t1, t2 in self.lifetimes]
        each = [(1 + 2 * transverse + longitudinal) / 4 for longitudinal, transverse in decays]
        return (dim * math.prod(each) + 1) / (dim + 1)

    @property
    def depolarizing(self) -> float:
        """The chance of the fully depolarizing channel that brings the error to the given one."""
        dim, fidelity = 2**self.num_qubits, self.fidelity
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
    size = len(paulis)
    chances = [1 - chance / (size / (size - 1))] + [chance / size] * (size - 1)
    stages: list[list[tuple[Steps, float]]] = [list(zip(paulis, chances, strict=True))]
    for qubit in reversed(range(width)):
        stages.append(_relaxation(*error.lifetimes[qubit], error.duration, qubit, sets))
    branches, weights = [], []
    for choice in itertools.product(*stages):
        if (weight := math.prod(chance for _, chance in choice)) > 0:
            branches.append(sum((steps for steps, _ in choice), ()))
            weights.append(weight)
    return tuple(branch_factors(branches, np.array(weights) / sum(weights), sets, width))


def _relaxation(
    t1: float, t2: float, time: float, qubit: int, sets: list[np.ndarray]
) -> list[tuple[Steps, float]]:
    """Return the branches of a qubit's relaxation, each with its probability.

    If T2 > T1, relaxation is no mixture of I, Z and reset. Its Kraus operators then join `sets`.
    """
    if t2 > t1 and time:
        sets.append(_relaxation_operators(t1, t2, time))
        return [(((len(sets) - 1, (qubit,)),), 1.0)]
    reset = -math.expm1(-time / t1)
    flip = -(1 - reset) * math.expm1(-time * (1 / t2 - 1 / t1)) / 2
    return [((), 1 - flip - reset), (((_Z, (qubit,)),), flip), (((RESET_INDEX, (qubit,)),), reset)]


@functools.lru_cache(maxsize=4096)
def _relaxation_operators(t1: float, t2: float, time: float) -> np.ndarray:
    """Return the operators that Aer uses, which may differ from `channels.relaxation_operators`."""
    decay, coherence = 1 - np.exp(-time * (1 / t1)), np.exp(-time * (1 / t2))
    choi = np.diag([1, 0, decay, 1 - decay])
    choi[0, 3] = choi[3, 0] = coherence
    return checks.check_kraus(Kraus(Choi(choi)).data)


def device_tables(target: Target) -> NoiseTables:
    """Return a device's noise, with each gate's error as yet a `GateError`.

    Raises:
        ValueError: for a calibration that no device can have.
    """
    lifetimes = dict(enumerate(lifetimes_of(target)))
    tables, named = NoiseTables(basis_gates=frozenset(target.operation_names)), []
    if target.qubit_properties:
        tables.passes.append(Relaxation({q: (*t, 0.0) for q, t in lifetimes.items()}, target.dt))
    for name in target.operation_names:
        operation = target.operation_from_name(name)
        is_readout = name.startswith("measure_") and not name.startswith("measure_reset")
        for qubits, known in target[name].items():
            if known is None or qubits is None:
                continue
            where = f"{name} on qubits {list(qubits)}"
            if name == "measure":
                if (matrix := _readout(known, where)) is not None:
                    tables.local_readouts[qubits] = matrix
            elif is_readout and known.error is not None:
                matrix = _readout(known, where)
                named.append(((name, qubits[0]), np.eye(2) if matrix is None else matrix))
            elif not isinstance(operation, Measure):
                own = tuple(lifetimes[qubit] for qubit in qubits)
                entry = _gate_error(known, own, isinstance(operation, Gate), where)
                if not entry.is_ideal:
                    tables.local.setdefault(name, {})[qubits] = entry
    tables.named_readouts = tuple(named)
    return tables


def lifetimes_of(target: Target) -> list[tuple[float, float]]:
    """Return each qubit's T1 and T2. One that is missing or 0 is as long as it can be."""
    given, found = dict(enumerate(target.qubit_properties or ())), []
    for qubit in range(max(target.num_qubits or 0, len(given))):
        t1, t2 = (
            _calibrated(getattr(given.get(qubit), name, None), f"{name.upper()} of qubit {qubit}")
            or math.inf
            for name in ("t1", "t2")
        )
        found.append((t1, min(t2, 2 * t1)))
    return found


def _readout(known: Any, where: str) -> np.ndarray | None:
    """Return a measurement's probabilities [true, recorded], or None if it never errs."""
    chances = (getattr(known, each, known.error) for each in _MISREADS)
    zero, one = (_calibrated(each, f"error of {where}", most=1) for each in chances)
    if max(zero, one) <= 1e-8:
        return None
    return checks.check_readout([[1 - zero, zero], [one, 1 - one]])


def _gate_error(
    known: Any, lifetimes: tuple[tuple[float, float], ...], is_gate: bool, where: str
) -> GateError:
    duration = _calibrated(known.duration, f"duration of {where}", most=sys.float_info.max)
    error = _calibrated(known.error, f"error of {where}") if is_gate else 0.0
    entry = GateError(lifetimes, duration, error)
    if error > 1 - entry.fidelity and 2**entry.num_qubits * entry.fidelity <= 1:
        raise ValueError(
            f"The device's {where} lasts {duration:g} s, which erases qubits whose T1 and T2 are "
            f"{list(lifetimes)}, so no added noise can give it the error {error:g}. Correct them "
            "in the device's target, where times are in seconds."
        )
    return entry


def _calibrated(value: float | None, what: str, most: float = math.inf) -> float:
    """Return a number of the calibration, or 0 if it is missing."""
    if value is not None and not 0 <= value <= most:
        raise ValueError(
            f"The device's {what} cannot be {value}. Correct it in the device's target, or set it "
            "to None if it is unknown."
        )
    return value or 0.0
