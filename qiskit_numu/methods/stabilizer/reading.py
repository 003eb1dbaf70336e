"""Reads an experiment for the methods "stabilizer" and "near_clifford", or raises `Refused`.

Gates become Clifford gates and Pauli rotations, and observables become sums of Pauli strings. Only
the qubits that are used are simulated, and a *site* is the number of one among those.
"""

import importlib.util
import itertools
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import bind
from qiskit_numu.frontend.observables import Observable, Term
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.linalg.qubits import LETTER_PAULIS, LETTERS
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.methods.stabilizer import gates
from qiskit_numu.methods.stabilizer.gates import Part, Rotation
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.methods.stabilizer.steps import PlacedAction, Snapshot
from qiskit_numu.noise.forms import KrausChannel
from qiskit_numu.noise.operators import as_paulis
from qiskit_numu.threads.stopping import stoppable

INSTEAD = "Use method='automatic' or method='trajectory'."
_MAX_PROJECTORS = 12  # in one term: each doubles its number of strings
_PARTS = {
    letter: [(pauli, float(weight)) for pauli, weight in enumerate(row) if weight]
    for letter, row in zip(LETTERS, LETTER_PAULIS, strict=True)
}


class Refused(ValueError):
    """A method cannot run an experiment. The caller puts the method's name before the message."""


class PlacedRotation(NamedTuple):
    """A rotation that is no Clifford gate, and the operation that it is a part of."""

    qubits: tuple[int, ...]
    rotation: Rotation
    origin: Any


class ObservableStrings(NamedTuple):
    """The distinct Pauli strings of some observables.

    Attributes:
        letters: for each string, its pairs (site, letter), with 1, 2, 3 for X, Y, Z.
        weights: sparse [observable, string].
    """

    letters: list[tuple[tuple[int, int], ...]]
    weights: Any

    @classmethod
    def of(
        cls, observables: Sequence[Observable], site_of: Mapping[int, int]
    ) -> "ObservableStrings":
        """Expand the projectors, and merge equal strings."""
        if not observables:
            return cls([], None)
        numbers: dict[tuple[tuple[int, int], ...], int] = {}
        rows, columns, weights = [], [], []
        for row, observable in enumerate(observables):
            for term in observable:
                for letters, weight in _expanded(term, site_of):
                    rows.append(row)
                    columns.append(numbers.setdefault(letters, len(numbers)))
                    weights.append(weight)
        shape = len(observables), len(numbers)
        return cls(list(numbers), csr_array((weights, (rows, columns)), shape, dtype=float))

    def for_stim(self, num_sites: int) -> list[Any]:
        """Each string as a `stim.PauliString`."""
        strings = [stim.PauliString(num_sites) for _ in self.letters]
        for string, letters in zip(strings, self.letters, strict=True):
            for site, letter in letters:
                string[site] = letter
        return strings

    def anticommutation(self, num_sites: int) -> Any:
        """Sparse [string, flip]: 1 where they anticommute. Flips are X on each site, then Z."""
        pairs = [
            (row, site + shift)
            for row, letters in enumerate(self.letters)
            for site, letter in letters
            for shift, commuting in ((0, 1), (num_sites, 3))
            if letter != commuting
        ]
        places = tuple(np.array(pairs, int).reshape(-1, 2).T)
        shape = len(self.letters), 2 * num_sites
        return csr_array((np.ones(len(pairs), np.uint8), places), shape)


def is_installed(module: str) -> bool:
    """Whether a module can be imported."""
    return bool(sys.modules.get(module) or importlib.util.find_spec(module))


def wants_counts(experiment: Experiment) -> bool:
    """Whether there are shots to draw."""
    return experiment.shots > 0 and experiment.circuit.has_counts


def keeps_values(experiment: Experiment) -> bool:
    """Whether each trajectory's values are recorded."""
    return "values" in experiment.source.settings.record


def sites_of(experiment: Experiment) -> dict[int, int]:
    """Number the qubits that are acted on, measured, observed or saved."""
    circuit = experiment.circuit
    used = {*circuit.active, *(qubit for qubit, _ in circuit.measurements)}
    used.update(q for each in experiment.observables for term in each for q in term.qubits)
    used.update(qubit for request in requests_of(circuit) for qubit in request.qubits)
    return {qubit: site for site, qubit in enumerate(sorted(used))}


def check_options(experiment: Experiment) -> None:
    """Refuse the options that need an unraveling or an MPS."""
    settings = experiment.source.settings
    wants_entanglement = not settings.free.record_size and settings.entanglement_samples
    channels = {op.channel for op in experiment.circuit.body if type(op) is ops.Noise}
    kraus = (each.operators for each in channels if type(each) is KrausChannel)
    is_redrawn = settings.records and any(len(k) > 1 and as_paulis(k) is None for k in kraus)
    is_tableau = settings.method == AUTOMATIC and "states" in settings.record
    for option, is_asked, reason in (
        ("record", is_redrawn, "draws all but Pauli errors in its own way"),
        ("record", is_tableau, "gives its states as tableaus, and only if it is named"),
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
        if (most := max(map(_count_projectors, observable), default=0)) > _MAX_PROJECTORS:
            raise Refused(
                f"takes up to {_MAX_PROJECTORS} projectors in a term, and observable {index} has "
                f"{most}. {INSTEAD}"
            )


def read(experiment: Experiment) -> Iterator[Any]:
    """The operations, with each gate as its parts, and a `Snapshot` wherever observables are read.

    They are read as they are needed, so that a circuit that is far from Clifford is soon refused.
    """
    circuit, parts = experiment.circuit, dict[int, list[Part]]()  # by the `id` of a matrix
    known: dict[tuple[int, Any], list[PlacedAction | PlacedRotation]] = {}  # by `id` and qubits
    is_observed = bool(experiment.observables)
    by_layer = is_observed and experiment.source.settings.snapshots == "layers"
    ending = circuit.measurement_noise, circuit.measurements, circuit.readouts
    measuring = ending * wants_counts(experiment)
    operations: Any = itertools.chain(circuit.body, [Snapshot()] * is_observed, *measuring)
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


def placed(
    parts: list[tuple[tuple[int, ...], Any]], operation: Any
) -> list[PlacedAction | PlacedRotation]:
    """The parts of an operation, on its qubits."""
    found: list[PlacedAction | PlacedRotation] = []
    for places, action in parts:
        qubits = operation.qubits
        qubits = qubits if len(qubits) == 1 else tuple([qubits[k] for k in places])
        if type(action) is Rotation:
            found.append(PlacedRotation(qubits, action, operation))
        else:
            found.append(PlacedAction(qubits, action, getattr(action, "distance", 0.0)))
    return found


def _parts(gate: ops.Gate | ops.ProductSum, experiment: Experiment) -> list[Part]:
    array = bind(gate[1], experiment.values)
    if type(gate) is ops.Gate:  # one that needs synthesis has too many rotations for `automatic`
        parts = gates.parts_of_matrix(array, experiment.source.settings.method != AUTOMATIC)
    else:
        parts = gates.parts_of_product_sum(array)
    if parts is None:
        raise Refused(
            f"finds {describe(gate, experiment)} to be no Clifford gate, and too general to take "
            f"apart. Transpile it, or use method='trajectory'."
        )
    return parts


def describe(gate: ops.Gate | ops.ProductSum, experiment: Experiment) -> str:
    """Describe a gate for a refusal.

    A lowered gate has no name, so if the user chose the method, the circuit is searched for one.
    """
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


def _count_projectors(term: Term) -> int:
    """How many of a term's letters are projectors."""
    return len(term.letters) - sum(map(term.letters.count, "XYZ"))


def _expanded(
    term: Term, site_of: Mapping[int, int]
) -> Iterator[tuple[tuple[tuple[int, int], ...], float]]:
    sites = [site_of[qubit] for qubit in term.qubits]
    for parts in itertools.product(*[_PARTS[letter] for letter in term.letters]):
        letters = [(site, part[0]) for site, part in zip(sites, parts, strict=True) if part[0]]
        yield tuple(letters), term.coefficient * math.prod(weight for _, weight in parts)
