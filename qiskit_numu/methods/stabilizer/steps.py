"""Compiles operations into steps: segments that run in one go, and the control flow between them.

Stim's circuits are held as text, because its own pickles round the probabilities to six digits.
"""

import enum
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.light_cone import has_loop
from qiskit_numu.linalg import costs
from qiskit_numu.methods.stabilizer.channels import Action, Mixture, as_mixture, pauli_template
from qiskit_numu.methods.stabilizer.classical import as_parities
from qiskit_numu.methods.stabilizer.gates import Clifford, operands
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.threads.stopping import stoppable

# A segment cannot be interrupted, so its lines and its work are limited.
_MAX_LINES, _MAX_WORK = 2048, 2e7


class PlacedAction(NamedTuple):
    """A gate or a channel as Stim can do it, and its distance from the one that was asked for."""

    qubits: tuple[int, ...]
    action: Action
    distance: float = 0.0


class Path(enum.Enum):
    """The ways to run a circuit: `ExactSampler`, `FrameSampler` and `TableauSampler`."""

    EXACT = enum.auto()
    FRAMES = enum.auto()
    TABLEAUS = enum.auto()


@dataclass(eq=False)
class StimSegment:
    """Operations that Stim does in one go, and what then happens to the bits.

    Attributes:
        lines: Stim's circuit.
        ideal: the same without its noise.
        bits: where its measurements go, in order. No bit occurs twice.
        readouts: the readout errors that follow.
        entries: for tableaus, in place of the lines: each template or mixture, with its sites.
        probed: for the exact path, the channels. In place of each, `lines` measures its sites in
            the Z basis and then in the X basis.
    """

    lines: list[str] = field(default_factory=list)
    ideal: list[str] = field(default_factory=list)
    bits: list[int] = field(default_factory=list)
    readouts: list[ops.Readout] = field(default_factory=list)
    entries: list[tuple[tuple[int, ...], str | Mixture]] = field(default_factory=list)
    probed: list[PauliMixture] = field(default_factory=list)


class ConditionalPauli(NamedTuple):
    """For frames: a Pauli gate or channel that only some shots reach."""

    sites: tuple[int, ...]
    channel: PauliMixture


class Snapshot(NamedTuple):
    """The place at which the observables are evaluated."""


Step = StimSegment | ConditionalPauli | Snapshot | ops.Jump | ops.Label | ops.Compute | ops.Inspect


def choose_path(operations: Sequence[Any], is_sampled: bool) -> Path:
    """The cheapest way to run a circuit. Frames need shots that differ by Pauli strings alone."""
    awaited: set[int] = set()  # the labels that some shots may have jumped forwards to
    is_exact = not is_sampled
    for operation in operations:
        kind = type(operation)
        if kind is PlacedAction:
            action = operation.action
            is_clifford = type(action) is Clifford and not action.pauli
            if type(action) is Mixture or (awaited and is_clifford):
                return Path.TABLEAUS
            continue
        is_exact &= kind is Snapshot
        if kind is ops.Jump:
            awaited.add(operation.label)
        elif kind is ops.Label:
            awaited.discard(operation.name)
        elif awaited and kind is not ops.Compute:
            return Path.TABLEAUS
    return Path.EXACT if is_exact else Path.TABLEAUS if has_loop(operations) else Path.FRAMES


class StepWriter:
    """Turns operations into the steps of one path, and adds up their work. A loop counts once.

    Attributes:
        tableau_work: the work to take one tableau through the steps, if all outcomes are random.
        frame_work: the work to take one frame among many through them.
        collapses: the number of measurements and resets.
    """

    def __init__(self, path: Path, site_of: Mapping[int, int]) -> None:
        self.steps: list[Step] = []
        self.tableau_work = self.frame_work = 0.0
        self.collapses = 0
        self._path, self._site_of = path, site_of
        self._pauli_template = functools.cache(pauli_template)
        self._as_mixture = functools.cache(as_mixture)
        self._known: dict[int, _Written] = {}  # by the `id` of a `PlacedAction`
        self._awaited: set[int] = set()  # as in `choose_path`
        self._segment, self._work_before = StimSegment(), 0.0
        self._written: set[int] = set()  # the bits that the segment writes

    def write(self, operations: Sequence[Any]) -> None:
        """Write a whole circuit."""
        for operation in stoppable(operations):
            kind = type(operation)
            if kind is PlacedAction:
                self._act(operation)
            elif kind is ops.Measure or kind is ops.Reset:
                self._collapse(operation)
            elif kind is ops.Readout:
                self._segment.readouts.append(operation)
                self._written.update(operation.bits)
                self._charge(*[costs.FRAME_STEP * len(operation.bits)] * 2)
            else:
                self._control(operation)
            is_long = self.tableau_work > self._work_before + _MAX_WORK
            if is_long or len(self._segment.lines) >= _MAX_LINES:
                self._end_segment()
        self._end_segment()

    def _act(self, act: PlacedAction) -> None:
        if (written := self._known.get(id(act))) is None:
            written = self._known[id(act)] = self._write(act)
        sites, entry, tableau_work, frame_work = written
        if not entry:
            return
        segment, action = self._segment, act.action
        if self._path is Path.TABLEAUS:
            segment.entries.append((sites, entry))
        elif self._awaited:
            channel = action.pauli if isinstance(action, Clifford) else action
            assert isinstance(channel, PauliMixture)
            self._add(ConditionalPauli(sites, channel))
            frame_work = costs.FRAME_STEP * (3 + max(sites) / 4)
        else:
            segment.lines.append(entry)
            if type(action) is Clifford:
                segment.ideal.append(entry)
            elif self._path is Path.EXACT and isinstance(action, PauliMixture):
                segment.probed.append(action)
        self.tableau_work += tableau_work
        self.frame_work += frame_work

    def _write(self, act: PlacedAction) -> "_Written":
        sites, action = tuple([self._site_of[qubit] for qubit in act.qubits]), act.action
        if isinstance(action, Clifford):
            count, text = action.template.count("{"), action.template
            text = text if self._path is Path.TABLEAUS else text.format(*sites)
            tableau_work = count * costs.tableau_gate(len(self._site_of)) / 2
            return _Written(sites, text, tableau_work, count * costs.FRAME_GATE)
        if isinstance(action, PauliMixture) and self._path is Path.EXACT:
            targets = operands(len(sites)).format(*sites)
            return _Written(sites, f"M {targets}\nMX {targets}", 0.0, costs.FRAME_STEP * len(sites))
        if isinstance(action, PauliMixture) and self._path is Path.FRAMES:
            template = self._pauli_template(action)
            draws = 1 if template.startswith("DEPOLARIZE") else len(action.probabilities)
            return _Written(sites, template.format(*sites), 0.0, draws * costs.FRAME_DRAW)
        mixture = action if isinstance(action, Mixture) else self._as_mixture(action)
        if not mixture.templates:
            return _Written(sites, "", 0.0, 0.0)
        work = costs.TABLEAU_DRAW * (1 + 150 * mixture.cumulative[-1])
        return _Written(sites, mixture, work, 0.0)

    def _collapse(self, operation: ops.Measure | ops.Reset) -> None:
        site, is_measure = self._site_of[operation.qubit], isinstance(operation, ops.Measure)
        if isinstance(operation, ops.Measure):
            if operation.bit in self._written:
                self._end_segment()
            self._segment.bits.append(operation.bit)
            self._written.add(operation.bit)
        line = f"M {site}" if is_measure else f"R {site}"
        if self._path is Path.TABLEAUS:
            self._segment.entries.append(((site,), "M {0}" if is_measure else "R {0}"))
        else:
            self._segment.lines.append(line)
            self._segment.ideal.append(line)
        self.collapses += 1
        work = costs.FRAME_STEP + costs.tableau_collapse(len(self._site_of))
        self._charge(work, costs.FRAME_COLLAPSE)

    def _control(self, operation: Step) -> None:
        self._add(operation)
        work = costs.FRAME_STEP
        if isinstance(operation, ops.Jump):
            self._awaited.add(operation.label)
        elif isinstance(operation, ops.Label):
            self._awaited.discard(operation.name)
        elif isinstance(operation, ops.Compute) and as_parities(operation) is None:
            work = costs.SHOT_STEP * (2 + len(operation.function.tokens) / 2)
        self._charge(work, work)

    def _charge(self, tableau: float, frame: float) -> None:
        self.tableau_work += tableau
        self.frame_work += frame

    def _add(self, step: Step) -> None:
        self._end_segment()
        self.steps.append(step)

    def _end_segment(self) -> None:
        if self._segment.lines or self._segment.entries or self._segment.readouts:
            self.steps.append(self._segment)
            self._charge(costs.SHOT_STEP, costs.FRAME_STEP)
            self._segment, self._written = StimSegment(), set()
        self._work_before = self.tableau_work


class _Written(NamedTuple):
    """An action's sites, its text or mixture, and its work. An empty text does nothing."""

    sites: tuple[int, ...]
    entry: Any
    tableau_work: float
    frame_work: float
