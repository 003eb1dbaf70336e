"""Turns the gates of an experiment into Clifford gates and rotations, or says why it cannot.

The methods "stabilizer" and "near_clifford" both start here.
"""

import importlib.util
import itertools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import bind
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.methods.stabilizer import rotations
from qiskit_numu.methods.stabilizer.rotations import Part, Rotation
from qiskit_numu.methods.stabilizer.steps import Act, Snapshot
from qiskit_numu.methods.stabilizer.strings import MAX_PROJECTORS, count_projectors
from qiskit_numu.threads.stopping import stoppable

INSTEAD = "Use method='automatic' or method='trajectory'."


class Refused(ValueError):
    """A method cannot run an experiment. The message goes on from the method's name."""


class Turn(NamedTuple):
    """A rotation that is no Clifford gate, and the operation that it is a part of."""

    qubits: tuple[int, ...]
    rotation: Rotation
    origin: Any


def is_installed(module: str) -> bool:
    """Whether a module can be imported."""
    return bool(sys.modules.get(module) or importlib.util.find_spec(module))


def wants_counts(experiment: Experiment) -> bool:
    """Whether there are shots to draw."""
    return experiment.shots > 0 and experiment.circuit.has_counts


def sites_of(experiment: Experiment) -> dict[int, int]:
    """Number the qubits that are acted on, measured, observed or saved."""
    circuit = experiment.circuit
    used = {*circuit.active, *(qubit for qubit, _ in circuit.measurements)}
    used.update(q for each in experiment.observables for term in each for q in term.qubits)
    used.update(qubit for request in requests_of(circuit) for qubit in request.qubits)
    return {qubit: site for site, qubit in enumerate(sorted(used))}


def check_options(experiment: Experiment) -> None:
    """Refuse what only a method that holds a state can do."""
    settings = experiment.source.settings
    wants_entanglement = not settings.free.record_size and settings.entanglement_samples
    for option, is_asked, reason in (
        ("unraveling", settings.unraveling != "auto", "draws errors in its own way"),
        ("record_angles", settings.record_angles, "chooses no angles"),
        ("entanglement_samples", wants_entanglement, "records no entanglement"),
        ("max_bond_dimension", settings.max_bond_dimension, "has no bonds"),
    ):
        if is_asked:
            raise Refused(f"{reason}, so it cannot honour `{option}`. {INSTEAD}")


def check_observables(experiment: Experiment) -> None:
    """Refuse terms that are sums of too many Pauli strings."""
    for index, observable in enumerate(experiment.observables):
        if (most := max(map(count_projectors, observable), default=0)) > MAX_PROJECTORS:
            raise Refused(
                f"takes up to {MAX_PROJECTORS} projectors in a term, and observable {index} has "
                f"{most}. {INSTEAD}"
            )


def read(experiment: Experiment) -> Iterator[Any]:
    """The operations, with each gate as `Act`s and `Turn`s, and with a `Snapshot` for each value.

    They are read as they are needed, so that a circuit that is far from Clifford is soon refused.
    """
    circuit, parts = experiment.circuit, dict[int, list[Part]]()  # by the `id` of a matrix
    known: dict[tuple[int, Any], list[Act | Turn]] = {}  # by that and the qubits
    is_observed = bool(experiment.observables)
    by_layer = is_observed and experiment.source.settings.snapshots == "layers"
    ending = circuit.measurement_noise, circuit.measurements, circuit.readouts
    operations: Any = itertools.chain(
        circuit.body, [Snapshot()] * is_observed, *ending * wants_counts(experiment)
    )
    for operation in stoppable(operations):
        kind = type(operation)
        if kind is ops.Gate or kind is ops.ProductSum:
            if (key := (id(operation[1]), operation[0])) not in known:
                if key[0] not in parts:
                    parts[key[0]] = _parts(operation, experiment)
                known[key] = placed(parts[key[0]], operation)
            yield from known[key]
        elif kind is ops.SetState:
            raise Refused(f"takes no instruction that sets the state. {INSTEAD}")
        elif kind is not ops.LayerEnd:
            yield operation
        elif by_layer:
            yield Snapshot()


def placed(parts: list[tuple[tuple[int, ...], Any]], operation: Any) -> list[Act | Turn]:
    """The parts of an operation, on its qubits."""
    found: list[Act | Turn] = []
    for places, action in parts:
        qubits = operation.qubits
        qubits = qubits if len(qubits) == 1 else tuple([qubits[k] for k in places])
        if type(action) is Rotation:
            found.append(Turn(qubits, action, operation))
        else:
            found.append(Act(qubits, action, getattr(action, "distance", 0.0)))
    return found


def _parts(gate: ops.Gate | ops.ProductSum, experiment: Experiment) -> list[Part]:
    array = bind(gate[1], experiment.values)
    if type(gate) is ops.Gate:  # one that needs synthesis has too many rotations for `automatic`
        parts = rotations.from_matrix(array, experiment.source.settings.method != AUTOMATIC)
    else:
        parts = rotations.from_product_sum(array)
    if parts is None:
        raise Refused(
            f"finds {describe(gate, experiment)} to be no Clifford gate, and too general to take "
            f"apart. Transpile it, or use method='trajectory'."
        )
    return parts


def describe(gate: ops.Gate | ops.ProductSum, experiment: Experiment) -> str:
    """Operations have no names. One is looked for in the circuit if the user named the method."""
    place = f"on the qubits {list(gate.qubits)}"
    if callable(gate[1]):
        values = ", ".join(map(str, experiment.values[:8].tolist()))
        more = ", …" * (len(experiment.values) > 8)
        return f"a gate with parameters {place}, at the values [{values}{more}],"
    circuit, holders = experiment.source.circuit, set()
    if experiment.source.settings.method != AUTOMATIC:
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
