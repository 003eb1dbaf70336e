"""Compiling an experiment into terms and geometries, evolving the terms, and summing them up."""

import functools
import math
import operator
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.frontend.light_cone import light_cone, masks_of, past_gates
from qiskit_numu.frontend.observables import Observable
from qiskit_numu.frontend.operations import LoweredCircuit, ProductSum
from qiskit_numu.linalg import blas
from qiskit_numu.machinery.experiment import Experiment, Settings
from qiskit_numu.machinery.interface import Cost, Monitor, Overrun, Program, Trial, TrialMonitor
from qiskit_numu.machinery.linear_maps import Transfer, transfers_of
from qiskit_numu.machinery.prices import WORK_POWER
from qiskit_numu.methods.heisenberg.accuracy import TERM_WORK, Attempt, budget_of
from qiskit_numu.methods.heisenberg.convergence import (
    Answer,
    Attempter,
    Geometries,
    Known,
    Refinement,
    answer_uncapped,
    converge,
)
from qiskit_numu.methods.heisenberg.evaluator import load_kernels, record_of
from qiskit_numu.methods.heisenberg.geometry import Geometry, along_circuit, along_line
from qiskit_numu.methods.heisenberg.terms import (
    EvolvedTerm,
    constants_of,
    is_local,
    terms_of,
    varying,
    widest_crossing,
)
from qiskit_numu.results import sums
from qiskit_numu.results.outcome import RunMetadata
from qiskit_numu.results.tally import (
    ENTANGLEMENT_FIELDS,
    PART_FIELDS,
    TRUNCATION_FIELDS,
    Batch,
    Tally,
)

_RECORD_BUDGET = 0.1e9  # for a record that nobody has asked for by name
_VALUE, _ERROR, _RECORD_LOSS = range(len(PART_FIELDS))
_MANY_TERMS, _WIDEST_SUM = 12, 24  # a sum stays whole from so many terms, if so few cross a bond
_MOST_CONTROLS = 64  # each halves the weight of what the gate does, and splits resolve about 2^-80
_STRATA = (0.75, 0.35)  # shares of the largest light cone, at which strata meet
# An optimiser names no precision, but takes differences of values.
_SMOOTH = Refinement(2e-6, 0.05e9)
_MOST_EXACT = Refinement(1e-9, 20e9)


@dataclass(frozen=True)
class HeisenbergProgram(Program):
    """A *part* is to this program what a trajectory is to others.

    It is one term's value or, after those, one observable's operator entanglement.

    Attributes:
        geometries: by whether a term is local.
        strata: the numbers of the last snapshot's terms, in groups of like cost, hardest first.
        refinement: an error to aim at beyond the tolerance, and the work for that, of all terms.
        constants: [observable], to be added to the terms.
        plain: the geometry of the record, if there is one.
        is_blind: whether a gate with very many controls has a term too faint for splits to
            resolve. The error of every term is then reported as 1.
    """

    metadata: RunMetadata
    cost: Cost
    settings: Settings
    geometries: dict[bool, Geometries]
    terms: list[EvolvedTerm]
    strata: list[list[int]]
    refinement: Refinement
    constants: np.ndarray
    recorded: tuple[Observable, ...]
    plain: Geometry | None
    is_blind: bool
    budget: float
    _known: dict[int, Known] = field(default_factory=dict)  # what trials have found

    def prepare(self) -> None:
        load_kernels()

    def run(self, batch: Batch, monitor: Monitor) -> Tally:
        attempter, totals = Attempter(monitor), _PartSums(self.metadata, batch)
        if batch.first == 0:
            for snapshot in range(self.metadata.num_snapshots):
                for observable, constant in enumerate(self.constants):
                    totals.add(_VALUE, snapshot, observable, constant)
        try:
            with blas.ThreadLimit(max(1, batch.cores // 2)):
                for part in range(batch.first, batch.first + batch.size):
                    if part < len(self.terms):
                        found = self.answer(attempter, part, batch.limit)
                        totals.add_answer(self.terms[part], found)
                    elif self.plain is not None:
                        self._record(attempter, self.plain, part - len(self.terms), totals)
                    attempter.done += 1
                    attempter.report()
        except MemoryError as error:
            raise MemoryError(f"{error} Raise max_memory_mb, or use fewer qubits.") from None
        return totals.tally()

    def trial(self, batch: Batch) -> Trial:
        """Judge the whole program by the middle term of each stratum."""
        attempter, spent, total = Attempter(TrialMonitor()), 0.0, 0.0
        limit = batch.limit / max(len(self.strata), 1)
        refinement, is_finished, least = self._own_refinement, True, 0.0
        for stratum in self.strata:
            part = stratum[len(stratum) // 2]
            known = sum(each.work for each in self._known.setdefault(part, {}).values() if each)
            try:
                answer = self._converge(attempter, part, self._share, limit)
            except MemoryError:
                return Trial(spent, math.inf, math.inf)
            work, excess = (answer.work, self._excess(part, answer)) if answer else (limit, 1e3)
            spent += max(work - known, 0.0)
            if excess > 1:
                is_final = answer is not None and answer.next_work == math.inf
                work += math.inf if is_final else max(answer.next_work if answer else 0.0, work / 2)
                is_finished = False
            elif answer and answer.error > refinement.error and answer.next_work < math.inf:
                work = max(work, refinement.work)
            count = len(stratum) * self.metadata.num_snapshots
            least += count * (work + TERM_WORK) / 4  # the other terms may be cheaper
            total += count * (work * max(excess, 1.0) ** WORK_POWER + TERM_WORK)
        return Trial(spent, total if is_finished else least, total, is_finished)

    def _excess(self, part: int, answer: Answer) -> float:
        """How many times an answer's error exceeds its tolerance."""
        return answer.error / max(self.terms[part].tolerance, 1e-12)

    @property
    def _share(self) -> float:
        return self.budget / len(self.terms)

    @property
    def _own_refinement(self) -> Refinement:
        return self.refinement._replace(work=self.refinement.work / max(len(self.terms), 1))

    def _converge(
        self, attempter: Attempter, part: int, budget: float, give_up: float
    ) -> Answer | None:
        evolved = self.terms[part]
        attempter.known = self._known.get(part, {})
        geometries, refinement = self.geometries[evolved.is_local], self._own_refinement
        answer = answer_uncapped(attempter, geometries, evolved, refinement.error)
        answer = answer or converge(attempter, geometries, evolved, refinement, budget, give_up)
        if answer and self.is_blind:
            return answer._replace(error=1.0, next_work=math.inf)
        return answer

    def answer(self, attempter: Attempter, part: int, limit: float = math.inf) -> Answer:
        """`limit` is for the whole program. The hardest terms may each take thrice their part."""
        budget, limit = self._share, limit * min(1.0, 3 / len(self.strata[0]))
        while (
            answer := self._converge(attempter, part, budget, limit)
        ) is None and limit == math.inf:
            budget *= 8  # one attempt is finished, whatever it takes
        if answer is None or (limit < math.inf and self._excess(part, answer) > 1):
            raise Overrun
        return answer

    def _record(
        self, attempter: Attempter, geometry: Geometry, index: int, totals: "_PartSums"
    ) -> None:
        budget = _RECORD_BUDGET if self.settings.free.record_size else self.budget / 3
        arguments = self.recorded[index], self.settings, budget / len(self.recorded)
        record, losses = record_of(attempter.evaluator, geometry, *arguments)
        totals.records.append(record)
        for snapshot, loss in enumerate(losses):
            totals.add(_RECORD_LOSS, snapshot, index, loss)


def _truncation_of(attempt: Attempt) -> list[float]:
    figures = attempt._asdict() | {"error_bound": attempt.scaled_loss > 0}
    return [float(figures.get(name, 1.0)) for name in TRUNCATION_FIELDS]


class _PartSums:
    """The terms of a batch's sums. They are kept apart, since a tally adds without rounding."""

    def __init__(self, metadata: RunMetadata, batch: Batch) -> None:
        self.records: list[np.ndarray] = []
        self._batch = batch
        self._shape = len(PART_FIELDS), metadata.num_snapshots, metadata.num_observables
        self._terms = defaultdict[tuple[int, int, int], list[float]](list)
        self._truncation: list[list[float]] = []

    def add(self, kind: int, snapshot: int, observable: int, term: float) -> None:
        self._terms[kind, snapshot, observable].append(term)

    def add_answer(self, evolved: EvolvedTerm, answer: Answer) -> None:
        for observable, factor in evolved.uses:
            value = min(max(answer.attempt.value, -1.0), 1.0)
            self.add(_VALUE, evolved.snapshot, observable, factor * value)
            self.add(_ERROR, evolved.snapshot, observable, abs(factor) * answer.error)
        self._truncation.append(_truncation_of(answer.attempt))

    def tally(self) -> Tally:
        terms = np.zeros((*self._shape, max(map(len, self._terms.values()), default=1)))
        for place, own in self._terms.items():
            terms[place][: len(own)] = own
        first, size = self._batch.first, self._batch.size
        rows = self._truncation or [_truncation_of(Attempt(0.0))] * (first == 0)
        table = np.reshape(rows, (-1, len(TRUNCATION_FIELDS))).T
        bond = int(table[TRUNCATION_FIELDS.index("max_bond_dimension")].max(initial=1))
        tally = Tally(first, size, 0, len(rows), bond, sums.expansion(table))
        tally.totals = sums.expansion(terms.reshape(-1, terms.shape[-1]))
        if self.records:
            tally.record("entanglement", np.array(self.records))
        return tally


def program_of(
    experiment: Experiment, method: str, layers: list[list[Transfer]] | None = None
) -> HeisenbergProgram:
    """Make an experiment's transfer matrices, divide its observables into terms, and lay them out.

    `layers` are those matrices, if the caller has them. Deciding whether a long sum stays whole may
    cost one short evolution.
    """
    settings, observables = experiment.source.settings, experiment.observables
    circuit = experiment.circuit
    if not layers and (len(experiment.values) or experiment.shots or settings.entanglement_samples):
        circuit = bind_circuit(circuit, experiment.values)
        circuit = light_cone(circuit, masks_of(observables), with_counts=False)
    layers = layers or transfers_of(circuit, settings.snapshots == "layers")
    width = circuit.num_qubits
    threshold = None if settings.free.threshold else settings.truncation_threshold
    target = experiment.target_error

    @functools.cache
    def geometries_for(is_local: bool) -> Geometries:
        graph = along_circuit(layers, width, is_adapted=is_local)
        return Geometries(graph, settings.max_bond_dimension, threshold)

    sums = [tuple(filter(is_local, varying(each))) for each in observables]
    is_whole = [
        len(s) >= _MANY_TERMS and _is_better_whole(s, geometries_for(True), target) for s in sums
    ]
    terms = terms_of(observables, is_whole, len(layers), target)
    geometries = {kind: geometries_for(kind) for kind in {evolved.is_local for evolved in terms}}
    recorded, plain = observables[: settings.entanglement_samples], None
    if recorded:
        whole = along_circuit(layers, width, is_adapted=False, closes=False)
        plain = along_line(whole, is_fixed=settings.qubit_order == "fixed")
    metadata = RunMetadata(
        method=method,
        num_snapshots=len(layers),
        num_observables=len(observables),
        qubit_order=np.tile(plain.order if plain else range(width), (len(layers), 1)),
        deterministic=True,
        parts=max(1, len(terms) + len(recorded)),
    )
    record_bytes = 8 * len(recorded) * len(layers) * width * len(ENTANGLEMENT_FIELDS)
    cost = Cost(2e5 + 2e4 * sum(map(len, layers)), record_bytes=record_bytes)
    constants = constants_of(observables)
    refinement, strata = _refinement(experiment), _strata(terms, circuit, len(layers))
    is_blind = any(type(op) is ProductSum and _has_faint_term(op) for op in circuit.body)
    return HeisenbergProgram(
        metadata,
        cost,
        settings,
        geometries,
        terms,
        strata,
        refinement,
        constants,
        recorded,
        plain,
        is_blind,
        budget_of(experiment),
    )


def _strata(terms: list[EvolvedTerm], circuit: LoweredCircuit, snapshots: int) -> list[list[int]]:
    """Group the last snapshot's terms by their kind, and by the gates in their light cones."""
    parts = range(snapshots - 1, len(terms), snapshots)
    if len(parts) <= 1:
        return [list(parts)] * len(parts)
    pasts, sizes = past_gates(circuit), {}
    for part in parts:
        cones = (pasts[qubit] for term in terms[part].products for qubit in term.qubits)
        sizes[part] = functools.reduce(operator.or_, cones).bit_count()
    strata, largest = defaultdict[tuple[int, bool, bool], list[int]](list), max(sizes.values())
    for part in sorted(parts, key=sizes.__getitem__, reverse=True):
        level = sum(sizes[part] < share * largest for share in _STRATA)
        strata[level, terms[part].is_local, len(terms[part].products) > 1].append(part)
    return list(strata.values())


def _has_faint_term(gate: ProductSum) -> bool:
    """Whether a term's Pauli weight is tiny beside its largest effect, as with many controls."""
    if len(gate.qubits) <= _MOST_CONTROLS or callable(gate.terms):
        return False
    large, small = np.moveaxis(np.linalg.svd(np.asarray(gate.terms), compute_uv=False), -1, 0)
    shares = (1 + (small / np.maximum(large, 1e-300)) ** 2) / 2  # [term, qubit]
    return bool(shares.prod(axis=1)[large.all(axis=1)].min() < 0.5**_MOST_CONTROLS)


def _refinement(experiment: Experiment) -> Refinement:
    """How much more accurate than its target an estimator's value is made, unless that is named."""
    if not experiment.source.settings.free.target_error:
        return Refinement()
    if experiment.precision == 0:
        return _MOST_EXACT
    return _SMOOTH if experiment.budgeted else Refinement()


def _is_better_whole(terms: Observable, geometries: Geometries, target: float) -> bool:
    """On a line, a sum of local terms is cheaper than its terms once their cones are deep."""
    if not geometries.graph.is_path:
        return False
    if widest_crossing(terms, geometries.line.starts[-1]) > _WIDEST_SUM:
        return False
    snapshots = len(geometries.graph.starts)
    apart = terms_of([terms], [False], 1, target)
    middle = apart[len(apart) // 2]._replace(snapshot=snapshots - 1)
    return answer_uncapped(Attempter(TrialMonitor()), geometries, middle) is None
