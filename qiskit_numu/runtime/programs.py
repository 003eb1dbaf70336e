"""Readies pubs for the runtime's `prepare`, which makes a program of real randomisations."""

from collections.abc import Callable
from math import pi
from typing import Any

from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_numu.threads.stopping import present_limits

# The angles (θ, φ, λ) of `u` for each one-qubit gate that has angles, but for `rx` and `rz`.
_AS_U: dict[str, Callable[..., tuple[Any, ...]]] = {
    "ry": lambda theta: (theta, 0, 0),
    "r": lambda theta, phi: (theta, phi - pi / 2, pi / 2 - phi),
    "u2": lambda phi, lam: (pi / 2, phi, lam),
    **dict.fromkeys(["p", "u1"], lambda lam: (0, 0, lam)),
    **dict.fromkeys(["u", "u3"], lambda *angles: angles),
}


def dressable(circuit: QuantumCircuit, box: Callable[[QuantumCircuit], Any]) -> QuantumCircuit:
    """Return a circuit with `rz` and `rx` for the rotations that `box` takes into dressings.

    samplomatic gives other gates of one name in a dressing the angles of the first of them, and
    refuses their parameters. Those outside dressings stay as they are, and so keep their noise.
    """
    if _AS_U.keys().isdisjoint(circuit.count_ops()):
        return circuit
    present_limits().check()
    numbered, labels = circuit.copy(), {}
    for k, gate in enumerate(circuit.data):
        if gate.name in _AS_U and gate.is_standard_gate():
            labels[k] = f"qiskit-numu gate {k}"
            numbered.data[k] = gate.replace(
                gate.operation.base_class(*gate.params, label=labels[k])
            )
    outside, plain = {each.label for each in box(numbered).data}, circuit.copy_empty_like()
    for k, gate in enumerate(circuit.data):
        if k in labels and labels[k] not in outside:
            theta, phi, lam = _AS_U[gate.name](*gate.params)
            for part in (RZGate(lam - pi / 2), RXGate(theta), RZGate(phi + pi / 2)):
                plain._append(CircuitInstruction(part, gate.qubits))
        else:
            plain._append(gate)
    return plain


class _Stoppable:
    """Ends `prepare` at its next pub if the job is cancelled. Nothing else can interrupt it."""

    @property
    def circuit(self) -> QuantumCircuit:
        present_limits().check()
        return super().circuit  # type: ignore[misc]


class StoppableSamplerPub(_Stoppable, SamplerPub):
    """A sampler's pub for `prepare`."""


class StoppableEstimatorPub(_Stoppable, EstimatorPub):
    """An estimator's pub for `prepare`."""
