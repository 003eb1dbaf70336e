"""Finds what Stim is to do for each operation of an experiment, or says why it cannot."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import bind
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.stabilizer import cliffords
from qiskit_numu.methods.stabilizer.channels import Action, from_channel

NAME = "stabilizer"
INSTEAD = "Use method='trajectory'."


class Refused(ValueError):
    """The method cannot run an experiment."""


class Act(NamedTuple):
    """A gate or a channel, as Stim can do it."""

    qubits: tuple[int, ...]
    action: Action


def wants_counts(experiment: Experiment) -> bool:
    """Whether there are shots to draw."""
    return experiment.shots > 0 and experiment.circuit.has_counts


def read(experiment: Experiment) -> tuple[list[Any], list[Any]]:
    """The operations of the body and those after it, with an `Act` for each gate and channel."""
    circuit = experiment.circuit
    ending: Iterable[ops.Operation] = itertools.chain(
        circuit.measurement_noise, circuit.measurements, circuit.readouts
    )
    body = _read(circuit.body, experiment)
    return body, _read(ending, experiment) if wants_counts(experiment) else []


def _read(operations: Iterable[Any], experiment: Experiment) -> list[Any]:
    result: list[Any] = []
    known: dict[int, Action] = {}  # by the `id` of a matrix or channel
    for operation in operations:
        kind = type(operation)
        if kind is ops.Gate or kind is ops.Noise or kind is ops.ProductSum:
            key = id(operation[1])
            if key not in known:
                known[key] = _action(operation, experiment)
            operation = Act(operation.qubits, known[key])
        elif kind is ops.Inspect:
            request = operation.request
            raise Refused(
                f"method={NAME!r} has no save_{request.kind} ('{request.label}'). It gives counts, "
                f"and the expectation values of the option `observables`. {INSTEAD}"
            )
        elif kind is ops.SetState:
            raise Refused(f"method={NAME!r} takes no instruction that sets the state. {INSTEAD}")
        result.append(operation)
    return result


def _action(operation: ops.Gate | ops.ProductSum | ops.Noise, experiment: Experiment) -> Action:
    if isinstance(operation, ops.Noise):
        if (action := from_channel(operation.channel)) is not None:
            return action
        raise Refused(
            f"method={NAME!r} takes Pauli noise and mixtures of Clifford gates and resets, and "
            f"finds the Kraus channel on the qubits {list(operation.qubits)} to be neither. "
            "Amplitude damping, relaxation with T2 > T1 and small rotations are of that kind, and "
            f"noise is never approximated. {INSTEAD}"
        )
    recognise = cliffords.from_matrix if type(operation) is ops.Gate else cliffords.from_product_sum
    if (gate := recognise(bind(operation[1], experiment.values))) is not None:
        return gate
    problem = "is not one"
    if len(operation.qubits) > cliffords.MAX_DENSE_QUBITS:
        problem += ", or is too wide to be recognised unless it is transpiled"
    raise Refused(
        f"method={NAME!r} takes only Clifford gates, and {_describe(operation, experiment)} "
        f"{problem}. {INSTEAD}"
    )


def _describe(gate: ops.Gate | ops.ProductSum, experiment: Experiment) -> str:
    """Operations have no names. One is looked for in the circuit if the user named the method."""
    place = f"on the qubits {list(gate.qubits)}"
    if callable(gate[1]):
        values = ", ".join(map(str, experiment.values[:8].tolist()))
        more = ", …" * (len(experiment.values) > 8)
        return f"a gate with parameters {place}, at the values [{values}{more}],"
    circuit, holders = experiment.source.circuit, set()
    if experiment.source.settings.method == NAME:
        qubits = {circuit.qubits[qubit] for qubit in gate.qubits}
        for each in circuit.data:
            if each.is_directive() or not qubits.issubset(each.qubits):
                continue
            is_small = len(each.qubits) <= 3 and not each.is_parameterized()
            if is_small and (matrix := each.matrix) is not None:
                if np.array_equal(matrix, gate[1]):
                    return f"'{each.name}' {place}"
            elif not is_small or each.name not in ("measure", "reset", "delay"):
                holders.add(f"'{each.name}'")
    return f"a gate {place}" + (f", from {' or '.join(sorted(holders))}," if holders else "")
