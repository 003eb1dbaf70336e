"""The steps of a program, and how they are written.

Stim is given a *site* for each qubit that is used. Its circuits are held as text, because its own
pickles round the probabilities to six digits.
"""

import enum
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg import costs
from qiskit_numu.methods.stabilizer.channels import Action, Mixture, as_mixture, pauli_template
from qiskit_numu.methods.stabilizer.classical import as_parities
from qiskit_numu.methods.stabilizer.cliffords import Clifford, operands
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.threads.stopping import stoppable

# A stretch cannot be interrupted, so it has at most so many lines and nanoseconds.
_MAX_LINES, _MAX_WORK = 2048, 2e7


class Act(NamedTuple):
    """A gate or a channel as Stim can do it, and its distance from the one that was asked for."""

    qubits: tuple[int, ...]
    action: Action
    distance: float = 0.0


class Path(enum.Enum):
    """The ways to run a circuit. Each has the module of its name."""

    EXACT = enum.auto()
    FRAMES = enum.auto()
    TABLEAUS = enum.auto()


@dataclass(eq=False)
class Stretch:
    """Operations that Stim does in one go, and what then happens to the bits.

    Attributes:
        lines: Stim's circuit.
        ideal: the same without its noise.
        bits: where its measurements go, in order. None occurs twice.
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


class Flip(NamedTuple):
    """For frames: a Pauli gate or channel that only some shots reach."""

    sites: tuple[int, ...]
    channel: PauliMixture


class Snapshot(NamedTuple):
    """Evaluates the observables."""


Step = Stretch | Flip | Snapshot | ops.Jump | ops.Label | ops.Compute | ops.Inspect


def choose_path(operations: Sequence[Any], with_counts: bool) -> Path:
    """Frames are exact if shots differ by Pauli strings alone."""
    ahead: set[int] = set()  # the labels that some shots may be on their way to
    passed: set[int] = set()
    is_exact = not with_counts
    for operation in operations:
        kind = type(operation)
        if kind is Act:
            action = operation.action
            if type(action) is Mixture or (ahead and type(action) is Clifford and not action.pauli):
                return Path.TABLEAUS
            continue
        is_exact &= kind is Snapshot
        if kind is ops.Jump:
            if operation.label in passed:
                return Path.TABLEAUS
            ahead.add(operation.label)
        elif kind is ops.Label:
            ahead.discard(operation.name)
            passed.add(operation.name)
        elif ahead and kind is not ops.Compute:
            return Path.TABLEAUS
    return Path.EXACT if is_exact else Path.FRAMES


class Writer:
    """Turns operations into the steps of one path, and adds up their prices.

    Attributes:
        tableau_work: the nanoseconds to take one tableau through the steps, were all of its
            outcomes random.
        collapses: the number of measurements and resets.
        frame_work: the same for one frame among many.
        has_loops: whether a step may be repeated, which those figures leave out.
    """

    def __init__(self, path: Path, site_of: Mapping[int, int]) -> None:
        self.steps: list[Step] = []
        self.tableau_work = self.frame_work = 0.0
        self.has_loops = False
        self.collapses = 0
        self._path, self._site_of = path, site_of
        self._pauli_template = functools.cache(pauli_template)
        self._as_mixture = functools.cache(as_mixture)
        self._known: dict[int, _Written] = {}  # by the `id` of an act
        self._ahead: set[int] = set()  # as in `choose_path`
        self._passed: set[int] = set()
        self._stretch, self._work_before = Stretch(), 0.0
        self._written: set[int] = set()  # the bits that the stretch writes

    def write(self, operations: Sequence[Any]) -> None:
        """Write a whole circuit."""
        for operation in stoppable(operations):
            kind = type(operation)
            if kind is Act:
                self._act(operation)
            elif kind is ops.Measure or kind is ops.Reset:
                self._collapse(operation)
            elif kind is ops.Readout:
                self._stretch.readouts.append(operation)
                self._written.update(operation.bits)
                self._charge(*[costs.FRAME_STEP * len(operation.bits)] * 2)
            else:
                self._control(operation)
            is_dear = self.tableau_work > self._work_before + _MAX_WORK
            if is_dear or len(self._stretch.lines) >= _MAX_LINES:
                self._cut()
        self._cut()

    def _act(self, act: Act) -> None:
        if (written := self._known.get(id(act))) is None:
            written = self._known[id(act)] = self._write(act)
        sites, entry, tableau_work, frame_work = written
        if not entry:
            return
        stretch, action = self._stretch, act.action
        if self._path is Path.TABLEAUS:
            stretch.entries.append((sites, entry))
        elif self._ahead:
            channel = action.pauli if isinstance(action, Clifford) else action
            assert isinstance(channel, PauliMixture)
            self._add(Flip(sites, channel))
            frame_work = costs.FRAME_STEP * (3 + max(sites) / 4)
        else:
            stretch.lines.append(entry)
            if type(action) is Clifford:
                stretch.ideal.append(entry)
            elif self._path is Path.EXACT and isinstance(action, PauliMixture):
                stretch.probed.append(action)
        self.tableau_work += tableau_work
        self.frame_work += frame_work

    def _write(self, act: Act) -> "_Written":
        sites, action = tuple([self._site_of[qubit] for qubit in act.qubits]), act.action
        if isinstance(action, Clifford):
            gates, text = action.template.count("{"), action.template
            text = text if self._path is Path.TABLEAUS else text.format(*sites)
            tableau_work = gates * costs.tableau_gate(len(self._site_of)) / 2
            return _Written(sites, text, tableau_work, gates * costs.FRAME_GATE)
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
        return _Written(sites, mixture, costs.TABLEAU_DRAW * (1 + 30 * mixture.cumulative[-1]), 0.0)

    def _collapse(self, operation: ops.Measure | ops.Reset) -> None:
        site, is_measure = self._site_of[operation.qubit], isinstance(operation, ops.Measure)
        if isinstance(operation, ops.Measure):
            if operation.bit in self._written:
                self._cut()
            self._stretch.bits.append(operation.bit)
            self._written.add(operation.bit)
        line = f"M {site}" if is_measure else f"R {site}"
        if self._path is Path.TABLEAUS:
            self._stretch.entries.append(((site,), "M {0}" if is_measure else "R {0}"))
        else:
            self._stretch.lines.append(line)
            self._stretch.ideal.append(line)
        self.collapses += 1
        work = costs.FRAME_STEP + costs.tableau_collapse(len(self._site_of))
        self._charge(work, costs.FRAME_COLLAPSE)

    def _control(self, operation: Step) -> None:
        self._add(operation)
        work = costs.FRAME_STEP
        if isinstance(operation, ops.Jump):
            self.has_loops |= operation.label in self._passed
            self._ahead.add(operation.label)
        elif isinstance(operation, ops.Label):
            self._ahead.discard(operation.name)
            self._passed.add(operation.name)
        elif isinstance(operation, ops.Compute) and as_parities(operation) is None:
            work = costs.SHOT_STEP * (2 + len(operation.function.tokens) / 2)
        self._charge(work, work)

    def _charge(self, tableau: float, frame: float) -> None:
        self.tableau_work += tableau
        self.frame_work += frame

    def _add(self, step: Step) -> None:
        self._cut()
        self.steps.append(step)

    def _cut(self) -> None:
        if self._stretch.lines or self._stretch.entries or self._stretch.readouts:
            self.steps.append(self._stretch)
            self._charge(3 * costs.FRAME_STEP, costs.FRAME_STEP)
            self._stretch, self._written = Stretch(), set()
        self._work_before = self.tableau_work


class _Written(NamedTuple):
    """An act's sites, its text or mixture, and its prices. An empty text does nothing."""

    sites: tuple[int, ...]
    entry: Any
    tableau_work: float
    frame_work: float
