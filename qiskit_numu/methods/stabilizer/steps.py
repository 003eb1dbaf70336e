"""The steps of a program, and how they are written.

Stim is given a *site* for each qubit that is used. Its circuits are held as text, because its own
pickles round the probabilities to six digits.
"""

import enum
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg import costs
from qiskit_numu.methods.stabilizer.channels import Mixture, pauli_template
from qiskit_numu.methods.stabilizer.cliffords import Clifford, operands
from qiskit_numu.methods.stabilizer.reading import Act
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.threads.stopping import stoppable

# Stim cannot be interrupted, so a stretch has at most so many lines and nanoseconds.
_MAX_LINES, _MAX_WORK = 2048, 2e7
_CERTAIN = 50.0  # the hazard of a mixture that always acts: exp(−50) is below rounding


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
        mixtures: for tableaus, the mixture that acts at each TICK of `lines`, with its sites.
        hazards: the running sum of −log(the probability that such a mixture does nothing).
        probed: for the exact path, the channels. In place of each, `lines` measures its sites in
            the Z basis and then in the X basis.
    """

    lines: list[str] = field(default_factory=list)
    ideal: list[str] = field(default_factory=list)
    bits: list[int] = field(default_factory=list)
    readouts: list[ops.Readout] = field(default_factory=list)
    mixtures: list[tuple[Mixture, list[int]]] = field(default_factory=list)
    hazards: list[float] = field(default_factory=list)
    probed: list[PauliMixture] = field(default_factory=list)


class Flip(NamedTuple):
    """For frames: a Pauli gate or channel that only some shots reach."""

    sites: list[int]
    channel: PauliMixture


class Snapshot(NamedTuple):
    """Evaluates the observables."""


Step = Stretch | Flip | Snapshot | ops.Jump | ops.Label | ops.Compute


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
        is_exact &= kind is Snapshot or kind is ops.LayerEnd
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
        tableau_work: the nanoseconds to take one tableau through the steps.
        frame_work: the same for one frame among many.
        has_loops: whether a step may be repeated, which those figures leave out.
    """

    def __init__(self, path: Path, site_of: Mapping[int, int]) -> None:
        self.steps: list[Step] = []
        self.tableau_work = self.frame_work = 0.0
        self.has_loops = False
        self._path, self._site_of = path, site_of
        self._gate_work = costs.tableau_gate(len(site_of))
        self._pauli_template = functools.cache(pauli_template)
        self._ahead: set[int] = set()  # as in `choose_path`
        self._passed: set[int] = set()
        self._stretch, self._work_before = Stretch(), 0.0
        self._written: set[int] = set()  # the bits that the stretch writes

    def write(self, operations: Sequence[Any]) -> None:
        """Write a whole circuit. A `LayerEnd` is ignored."""
        for operation in stoppable(operations):
            kind = type(operation)
            if kind is Act:
                self._act([self._site_of[qubit] for qubit in operation.qubits], operation.action)
            elif kind is ops.Measure or kind is ops.Reset:
                self._collapse(operation)
            elif kind is ops.Readout:
                self._stretch.readouts.append(operation)
                self._written.update(operation.bits)
                self._charge(costs.SHOT_STEP, costs.FRAME_STEP * len(operation.bits))
            elif kind is not ops.LayerEnd:
                self._control(operation)
            is_dear = self.tableau_work > self._work_before + _MAX_WORK
            if is_dear or len(self._stretch.lines) >= _MAX_LINES:
                self._cut()
        self._cut()

    def _act(self, sites: list[int], action: Clifford | PauliMixture | Mixture) -> None:
        stretch = self._stretch
        if isinstance(action, Mixture):
            self._mixture(sites, action)
        elif self._ahead and self._path is Path.FRAMES:
            channel = action.pauli if isinstance(action, Clifford) else action
            assert channel is not None
            self._add(Flip(sites, channel))
            self._charge(0.0, costs.FRAME_STEP * (3 + max(sites) / 4))
        elif isinstance(action, Clifford):
            self._line(action.template.format(*sites))
            gates = action.template.count("{")
            self._charge(gates * self._gate_work / 2, gates * costs.FRAME_GATE)
        elif self._path is Path.EXACT:
            targets = operands(len(sites)).format(*sites)
            stretch.lines.append(f"M {targets}\nMX {targets}")
            stretch.probed.append(action)
            self._charge(0.0, costs.FRAME_STEP * len(sites))
        else:
            template = self._pauli_template(action)
            stretch.lines.append(template.format(*sites))
            draws = 1 if template.startswith("DEPOLARIZE") else len(action.probabilities)
            self._charge(draws * costs.TABLEAU_DRAW, draws * costs.FRAME_DRAW)

    def _mixture(self, sites: list[int], mixture: Mixture) -> None:
        if not mixture.templates:
            return
        stretch, chance = self._stretch, mixture.cumulative[-1]
        hazard = -math.log1p(-chance) if chance < 1 else _CERTAIN
        stretch.lines.append("TICK")
        stretch.mixtures.append((mixture, sites))
        stretch.hazards.append(hazard + (stretch.hazards[-1] if stretch.hazards else 0.0))
        event = 4 * costs.SHOT_STEP + costs.tableau_collapse(len(self._site_of))
        self._charge(4 * costs.TABLEAU_DRAW + chance * event, 0.0)

    def _collapse(self, operation: ops.Measure | ops.Reset) -> None:
        site = self._site_of[operation.qubit]
        name = "R " if isinstance(operation, ops.Reset) else "M "
        if isinstance(operation, ops.Measure) and operation.bit in self._written:
            self._cut()
        lines = self._stretch.lines
        if not (lines and lines[-1].startswith(("R ", "M "))):
            self._charge(costs.tableau_transpose(len(self._site_of)), 0.0)
        self._line(f"{name}{site}")
        if isinstance(operation, ops.Measure):
            self._stretch.bits.append(operation.bit)
            self._written.add(operation.bit)
        self._charge(costs.tableau_collapse(len(self._site_of)), costs.FRAME_COLLAPSE)

    def _control(self, operation: Snapshot | ops.Jump | ops.Label | ops.Compute) -> None:
        self._add(operation)
        if isinstance(operation, ops.Jump):
            self.has_loops |= operation.label in self._passed
            self._ahead.add(operation.label)
        elif isinstance(operation, ops.Label):
            self._ahead.discard(operation.name)
            self._passed.add(operation.name)
        if isinstance(operation, ops.Compute):
            self._charge(5 * costs.SHOT_STEP, 5 * costs.SHOT_STEP)
        else:
            self._charge(costs.SHOT_STEP / 2, costs.FRAME_STEP / 2)

    def _line(self, line: str) -> None:
        self._stretch.lines.append(line)
        self._stretch.ideal.append(line)

    def _charge(self, tableau: float, frame: float) -> None:
        self.tableau_work += tableau
        self.frame_work += frame

    def _add(self, step: Step) -> None:
        self._cut()
        self.steps.append(step)

    def _cut(self) -> None:
        if self._stretch.lines or self._stretch.readouts:
            self.steps.append(self._stretch)
            self._charge(2 * costs.SHOT_STEP, costs.FRAME_STEP)
            self._stretch, self._written = Stretch(), set()
        self._work_before = self.tableau_work
