"""Running a trajectory again at half the cap, and noting how its values and its counts change.

The coarse run has the same random numbers, and repeats the mixings and the outcomes of the fine one
from its `DrawLog`. So the two differ by truncation alone.

For counts, bit strings x are drawn from the fine state, and their probabilities p(x) and q(x) are
found in both, together with those of the outcomes before. The mean of |p − q|/(p + q) is then close
to the total variation distance. Tensors are [left, physical, right].
"""

import itertools
import math
from collections import defaultdict
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from qiskit_numu.linalg import costs
from qiskit_numu.machinery.interface import Monitor, Overrun, Peak, Trial
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.codes import Step
from qiskit_numu.machinery.interpreter.structs import RECORDING, REPLAYING, Machine
from qiskit_numu.methods.mps.kernels.steps import MpsMachine
from qiskit_numu.methods.mps.runner import MpsRunner
from qiskit_numu.results.tally import TRUNCATION_FIELDS, Batch, Tally

_STRINGS = 128  # that are drawn, from all the compared trajectories together
_COARSER_THRESHOLD = 16.0  # the factor on it, if it dropped more than the cap did
_TYPICAL_FALL = 0.4  # of the loss, as the cap is doubled
_PLAIN_ERROR = 0.3  # the most that a loss L moves a value of a plain MPDO, as a share of √L
_TO_OUTCOMES = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])  # I + Z and I − Z
_FIELD = {name: k for k, name in enumerate(TRUNCATION_FIELDS)}


class _Part(Monitor):
    """Shows one part of a batch to the batch's monitor, and adds what earlier runs still hold."""

    def __init__(self, whole: Monitor, done: float, weight: float = 1.0, held: int = 0) -> None:
        self._whole, self._done, self._weight, self._before = whole, done, weight, held
        self.is_trial, self.held = whole.is_trial, held

    def reserve(self, total_bytes: int) -> None:
        self.held = self._before + total_bytes
        self._whole.reserve(self.held)

    def report(self, done: float, peak: Peak | None = None) -> None:
        self._whole.report(self._done + self._weight * done, peak)


def run_compared(program: Any, batch: Batch, compared: int, monitor: Monitor) -> Tally:
    """Run a batch that holds some of the first `compared` trajectories."""
    stop = batch.first + batch.size
    alone = range(batch.first, min(compared, stop))
    is_one_part = program.metadata.is_sampling_free
    edges = [batch.first, stop] if is_one_part else sorted({*alone, alone.stop, stop})
    tally: Tally | None = None
    for first, last in itertools.pairwise(edges):
        spent = 0.0 if tally is None else tally.work
        limit = max(batch.limit - spent, 1.0) if monitor.is_trial or tally is None else math.inf
        part = batch._replace(first=first, size=last - first, limit=limit)
        own = _Part(monitor, first - batch.first)
        try:
            if first < compared:
                found = _compare(program, part, own, _STRINGS // compared)
            else:
                found = program.run(part, own)
        except Overrun:
            if tally is None:
                raise
            raise Overrun(Trial(batch.limit, 2 * batch.limit, math.inf)) from None
        if tally is None:
            tally = found
        else:
            tally.absorb(found)
    assert tally is not None
    return tally


def _compare(program: Any, batch: Batch, monitor: _Part, strings: int) -> Tally:
    """Run one evolution, and again more coarsely if it has dropped enough for that to matter."""
    comparison, count = program.comparison, program.metadata.num_observables
    probed = program.metadata._replace(num_observables=len(comparison.terms.constants))
    plain = replace(program, terms=comparison.terms, metadata=probed)
    own = comparison.in_its_basis(plain)
    is_weighted = own is not plain
    with ExitStack() as runners:
        fine = runners.enter_context(closing(_Recorded(own, batch, monitor, strings)))
        fine.evolve()
        reading, tally = fine.reading(), fine.tally_of_first(count)
        if not (is_weighted or fine.matters(reading)):
            return tally

        def coarsely(each: Any) -> _Reading:
            single = batch._replace(shots=0, size=1, limit=math.inf)
            held = _Part(monitor, batch.size, 0.0, monitor.held)
            with closing(
                _Recorded(_coarser(each, reading, is_weighted), single, held, strings, fine)
            ) as coarse:
                found = _Reading(reading.values + 1.0, 100.0, 0.0, 1.0, 1.0)  # if it loses its way
                with suppress(RuntimeError):
                    coarse.evolve()
                    found = coarse.reading()
                tally.work += coarse.machine.meter.work
                return found

        coarse = coarsely(own)
        row = [reading.loss, coarse.loss, reading.largest_drop]
        changes = reading.values - coarse.values
        if is_weighted:  # what it drops weighs little, so only a plain run can tell of that
            witness = coarsely(plain)
            fall = min(reading.loss / coarse.loss, 1.0) if coarse.loss else _TYPICAL_FALL
            row = [fall * witness.loss, witness.loss, fall * witness.largest_drop]
            apart = abs(reading.values - witness.values)[:, :count]
            apart -= _PLAIN_ERROR * comparison.sizes * math.sqrt(witness.largest_drop)
            changes[:, :count] = np.maximum(abs(changes[:, :count]), apart)
    tally.record("comparisons", np.r_[row, coarse.distance, changes.ravel()][None])
    return tally


def _coarser(program: Any, fine: "_Reading", is_weighted: bool) -> Any:
    """The program at half the cap, or with a higher threshold if that is what truncated it."""
    settings = replace(program.settings, entanglement_samples=0, record=(), record_angles=False)
    if fine.cap_loss > 0 or is_weighted:
        settings = replace(settings, max_bond_dimension=max(settings.max_bond_dimension // 2, 1))
    if 2 * fine.cap_loss < fine.loss:
        threshold = min(_COARSER_THRESHOLD * settings.truncation_threshold, 0.5)
        settings = replace(settings, truncation_threshold=threshold)
    return replace(program, settings=settings, metadata=program.metadata._replace(requests=()))


class _Reading(NamedTuple):
    """What one run gave. A loss is −log of a fidelity, and `distance` is to the finer run."""

    values: np.ndarray  # [snapshot, observable or probe]
    loss: float
    cap_loss: float
    largest_drop: float
    distance: float


class _Strings(NamedTuple):
    """Bit strings [site, string] of one branch, with log p of each and the branch's own p."""

    outcomes: np.ndarray
    logarithms: np.ndarray
    probability: float


class _Recorded(MpsRunner):
    """Keeps the draws of a run and some bit strings, or follows those of a `finer` run.

    Attributes:
        strings: by the classical bits of each branch, in the order in which the branches end.
    """

    def __init__(
        self,
        program: Any,
        batch: Batch,
        monitor: Monitor,
        count: int,
        finer: "_Recorded | None" = None,
    ) -> None:
        self.strings = defaultdict[bytes, list[_Strings]](list)
        self._finer, self._count, last = finer, count, Step(*program.steps[-2])
        self._sampled = last.count if last.code == codes.SAMPLE else 0
        if self._sampled and program.comparison.has_counts:
            host = Step(codes.HOST, target=len(program.host_calls))
            steps = np.insert(program.steps, -1, np.array(host), axis=0)
            program = replace(program, steps=steps, host_calls=(*program.host_calls, self._draw))
        super().__init__(program, batch, monitor)

    def assemble(self, parts: dict[str, Any]) -> Machine:
        if not self.program.metadata.is_sampling_free:
            parts["log"].mode = RECORDING if self._finer is None else REPLAYING
            if self._finer is not None:
                parts["log"].entries = self._finer.machine.log.entries
        return super().assemble(parts)

    def matters(self, reading: _Reading) -> bool:
        """Whether so much was dropped that the run must be compared with a coarser one."""
        comparison = self.program.comparison
        is_capped = comparison.is_named and reading.cap_loss > 0
        return reading.loss > comparison.negligible or is_capped

    def tally_of_first(self, count: int) -> Tally:
        """The tally without the probes."""
        results = self.machine.results
        results.values = np.ascontiguousarray(results.values[..., :count])
        return self.tally()

    def reading(self) -> _Reading:
        """The mean over the branches, if all were followed."""
        results, weights = self.machine.results, np.ones(1)
        if self.program.metadata.follows_all_branches:
            weights = results.probabilities[: results.branches]
        values = np.average(results.values[: len(weights)], axis=0, weights=weights)
        figures = np.average(results.truncation[: len(weights)], axis=0, weights=weights)
        fidelities = figures[[_FIELD["fidelity_estimate"], _FIELD["cap_fidelity"]]]
        loss, cap_loss = (-math.log(max(each, 1e-300)) for each in fidelities)
        loss = max(loss, figures[_FIELD["discarded_weight"]])
        return _Reading(values, loss, cap_loss, self.machine.totals.largest_drop, self._distance())

    def _distance(self) -> float:
        if self._finer is None:
            return 0.0
        before = self.machine.log.measured + self.machine.log.unread
        distance = 0.0 if self._finer.strings else math.tanh(abs(before) / 2)
        for bits, theirs in self._finer.strings.items():
            for fine, own in zip(theirs, self.strings[bits], strict=False):
                branch = math.log(own.probability / fine.probability)
                ratios = own.logarithms - fine.logarithms + branch
                distance += fine.probability * np.tanh(abs(ratios + before) / 2).mean()
            distance += sum(fine.probability for fine in theirs[len(self.strings[bits]) :])
        return distance

    def _draw(self, bits: np.ndarray) -> None:
        """At the end of a branch: draw strings, or evaluate those that the finer run drew."""
        own, probability = self.strings[bits.tobytes()], self.machine.histories.groups.probability
        if self._finer is None:
            totals, comparison = self.machine.totals, self.program.comparison
            is_exact = totals.discarded_weight <= comparison.negligible and not (
                comparison.is_named and totals.cap_fidelity < 1
            )
            if is_exact and not self.program.metadata.follows_all_branches:
                return
            random = np.random.default_rng([self.batch.first, len(self.strings), len(own)])
            numbers = random.random((self._sampled, math.ceil(self._count * probability)))
        elif len(theirs := self._finer.strings.get(bits.tobytes(), [])) > len(own):
            numbers = np.where(theirs[len(own)].outcomes, 2.0, -1.0)  # these force the outcomes
        else:
            return
        tensors = self.storage.export()
        if self.program.metadata.is_density:
            tensors = _marginal(tensors, np.diff(self.program.terminal.starts) > 0)
        elif cast(MpsMachine, self.machine).mps.centre.low:
            tensors = [tensor.T for tensor in reversed(tensors)]
        own.append(_Strings(*_measure(tensors[: self._sampled], numbers), probability))
        for tensor in tensors[: self._sampled]:
            left, _, right = tensor.shape
            work = costs.product(numbers.shape[1], left, 2 * right)
            self.machine.meter.work += costs.RETURN_TO_PYTHON + work


def _marginal(tensors: list[np.ndarray], is_measured: np.ndarray) -> list[np.ndarray]:
    """An MPDO's measured sites as [left, outcome, right], with all others traced out."""
    found, rest = [], np.ones((1, 1))
    for tensor, measured in zip(reversed(tensors), reversed(is_measured), strict=True):
        if measured:
            found.append(_TO_OUTCOMES @ (tensor @ rest))
            rest = np.eye(len(tensor))
        else:
            rest = tensor[:, 0] @ rest
            rest /= abs(rest).max()
    found[-1] = np.tensordot(rest, found[-1], 1)
    return found[::-1]


def _measure(tensors: list[np.ndarray], numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure site by site, as `kernels.sampling` does, with uniform numbers [site, string].

    The tensors are those of a right-canonical MPS, or real ones from `_marginal`. Returns the
    outcomes, and the logarithm of each string's probability.
    """
    size, is_density = numbers.shape[1], not np.iscomplexobj(tensors[0])
    traces = [np.ones(1)]
    for tensor in reversed(tensors[1:]) if is_density else ():
        trace = tensor.sum(axis=1) @ traces[-1]
        traces.append(trace / abs(trace).max())
    vectors, logarithms, rows, outcomes = np.ones((size, 1)), np.zeros(size), np.arange(size), []
    with np.errstate(all="ignore"):  # a string of the finer run may be impossible here
        for tensor, own in zip(tensors, numbers, strict=False):
            children = (vectors @ tensor.reshape(len(tensor), -1)).reshape(size, 2, -1)
            weights = children @ traces.pop() if is_density else (abs(children) ** 2).sum(axis=2)
            zero = np.clip(weights[:, 0] / weights.sum(axis=1), 0, 1)
            outcomes.append(outcome := (own >= zero).astype(int))
            logarithms += np.log(np.where(outcome, 1 - zero, zero))
            weight = weights[rows, outcome, None]
            vectors = children[rows, outcome] / (weight if is_density else np.sqrt(weight))
    return np.array(outcomes), np.nan_to_num(logarithms, nan=-np.inf, neginf=-np.inf)
