"""Dressings: the rz, sx, rz, sx, rz that the runtime makes of a box's one-qubit gates."""

import functools
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.circuit.library import UGate
from samplomatic.synths import RzSxSynth
from samplomatic.virtual_registers import U2Register

from qiskit_numu.frontend.boxes import Instructions
from qiskit_numu.noise.forms import Placed
from qiskit_numu.runtime import twirls
from qiskit_numu.runtime.twirls import ROUNDING, PauliMap
from qiskit_numu.threads.stopping import stoppable

GENERIC = (0.3, 0.7, 1.1)  # angles at which nothing cancels by chance


class Dressed(NamedTuple):
    """A dressing with its noise.

    Attributes:
        steps: its gates and channels.
        fidelities: those of a Pauli channel that follows them.
        twirled: the errors in it that were twirled.
    """

    steps: list[Any]
    fidelities: np.ndarray
    twirled: list[twirls.Transfer]


def unitaries_of(run: Instructions, points: list[dict[Parameter, float]]) -> np.ndarray:
    """Return the product of some one-qubit gates at each point, or once if it is constant."""
    product = np.eye(2, dtype=complex)[None]
    for gate in run:
        if gate.is_parameterized():
            kind, params = gate.operation.base_class, gate.params
            matrices = [
                kind(*[_value(p, point) for p in params]).to_matrix() for point in stoppable(points)
            ]
            product = np.array(matrices) @ product
        else:
            product = gate.matrix @ product
    return product


def _value(param: Any, point: dict[Parameter, float]) -> float:
    return float(param.bind_all(point)) if isinstance(param, ParameterExpression) else param


def angles_of(unitaries: np.ndarray) -> np.ndarray:
    """Return the three angles of the dressing of each unitary in an array [i, j, 2, 2]."""
    return _angles(unitaries.astype(complex).tobytes(), unitaries.shape)


@functools.lru_cache(maxsize=256)
def _angles(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    unitaries = np.frombuffer(data, complex).reshape(shape)
    clean = np.where(abs(unitaries) < ROUNDING, 0, unitaries)  # or rounding would pick the angles
    return RzSxSynth().generate_template_values(U2Register(clean))


@functools.lru_cache(maxsize=8192)
def dressed(
    angles: tuple[Any, ...], noise: tuple[tuple[Placed, ...], ...], undoes: bool, adds: bool
) -> Dressed:
    """Return a dressing, averaged over the random Paulis that it undoes and those that it adds.

    Args:
        angles: numbers or parameters.
        noise: the channels after each of its five gates.
    """
    is_numeric = not isinstance(angles[0], Parameter)
    probes = twirls.dressing_gates(angles if is_numeric else GENERIC)
    is_twirled = undoes, undoes or adds, undoes or adds, adds, adds
    steps, twirled, ideal, noisy = [], [], np.eye(4), np.eye(4)
    gates = zip(twirls.dressing_gates(angles), probes, noise, is_twirled, strict=True)
    for position, (gate, probe, parts, is_averaged) in enumerate(gates):
        steps.append(gate)
        ideal, noisy = twirls.gate_transfer(probe) @ ideal, twirls.gate_transfer(probe) @ noisy
        if parts and is_averaged:
            error = twirls.transfer_of(parts, parts[0].qubits)
            # Between the two sx, the sign of a shift is independent of the Paulis on either side.
            twirled.append(error._replace(shift=0.0) if position in (1, 2) else error)
            steps.append(PauliMap(error.matrix.diagonal()))
            noisy = error.matrix.diagonal()[:, None] * noisy
        elif parts:
            steps.append(twirls.as_instruction(parts, parts[0].qubits))
            noisy = twirls.transfer_of(parts, parts[0].qubits).matrix @ noisy
    total = noisy @ ideal.T
    if abs(total - np.diag(total.diagonal())).max() > ROUNDING:
        return Dressed(steps, np.ones(4), twirled)
    is_idle = abs(ideal - np.eye(4)).max() < ROUNDING
    whole = UGate(angles[1] - np.pi, angles[2] - np.pi, angles[0])
    return Dressed([] if is_idle else [whole], total.diagonal(), twirled)
