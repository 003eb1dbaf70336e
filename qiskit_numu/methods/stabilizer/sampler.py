"""Draws samples of a Clifford circuit: the interface, and the two samplers that use Pauli frames.

`FrameSampler` runs one tableau without noise, as a reference. A shot is held as its *frame*: the
Pauli string that takes the reference's state to its own (Gidney, Quantum 5, 497, 2021).

`ExactSampler` gives expectation values without sampling. Clifford gates take a Pauli string to
another, and a Pauli channel only scales a string, by its eigenvalue. So a string's value is its
value without noise, times one eigenvalue for each channel. To find these, the string is taken back
to the start of the circuit, and then carried forwards as a frame. Measuring a frame in Stim shows
its letters, and leaves it as it is.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.saves import SaveRequest
from qiskit_numu.machinery.interpreter.codes import LOOP_LIMIT
from qiskit_numu.machinery.interpreter.program import ENDLESS_LOOP
from qiskit_numu.methods.stabilizer import classical
from qiskit_numu.methods.stabilizer.library import load_stim, stim
from qiskit_numu.methods.stabilizer.reading import ObservableStrings
from qiskit_numu.methods.stabilizer.steps import ConditionalPauli, Snapshot, Step, StimSegment
from qiskit_numu.noise.forms import PauliMixture

FRAMES_PER_CHUNK = 1024  # shots that `FrameSampler` draws at a time
STRINGS_PER_CHUNK = 256  # Pauli strings that `ExactSampler` carries forwards at a time
Poll = Callable[[], None]  # to be called often; it raises if the job has stopped


class StimScript(NamedTuple):
    """A compiled circuit. Without observables, it has no `Snapshot` among its steps."""

    steps: list[Step]
    strings: ObservableStrings
    site_of: dict[int, int]
    num_bits: int

    @property
    def num_sites(self) -> int:
        """How many qubits Stim is given."""
        return len(self.site_of)


class SavedSample(NamedTuple):
    """A sample at a save: its bits as a number, and its `stim.TableauSimulator`."""

    request: SaveRequest
    sample: int
    bits: int
    tableau: Any


class Samples(NamedTuple):
    """Independent runs of a circuit.

    Attributes:
        bits: uint8 [bit, sample], unpacked.
        values: for each `Snapshot` step, [observable, sample].
        saved: a record for each time that a sample reached a save.
    """

    bits: np.ndarray
    values: list[np.ndarray]
    saved: list[SavedSample]


class ChunkSampler(ABC):
    """A circuit made ready to be sampled. Any number of threads may draw from it at once."""

    @abstractmethod
    def __init__(self, script: Any, poll: Poll) -> None: ...

    @staticmethod
    def load() -> None:
        """Import or compile the code that the sampler needs."""
        load_stim()

    @abstractmethod
    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        """Draw `count` samples, which depend only on the seed and the count."""


class StimSampler(ChunkSampler):
    """What the three samplers of the method "stabilizer" share. The third is in `tableaus`."""

    def __init__(self, script: StimScript, poll: Poll) -> None:
        self.script = script
        self.strings = script.strings.for_stim(script.num_sites)
        self.segments = [step for step in script.steps if isinstance(step, StimSegment)]
        steps = enumerate(script.steps)
        self._labels = {step.name: place for place, step in steps if type(step) is ops.Label}

    def parsed(self, poll: Poll) -> dict[StimSegment, Any]:
        """Each segment as a `stim.Circuit`."""
        circuits = {}
        for segment in self.segments:
            circuits[segment] = stim.Circuit("\n".join(segment.lines))
            poll()
        return circuits

    def new_tableau(self, seed: int) -> Any:
        """A `stim.TableauSimulator` in |0…0⟩."""
        tableau = stim.TableauSimulator(seed=seed)
        tableau.set_num_qubits(self.script.num_sites)
        return tableau

    def signs(self, tableau: Any, poll: Poll) -> list[int]:
        """The expectation value of each string: 1, −1 or 0."""
        signs = []
        for string in self.strings:
            signs.append(tableau.peek_observable_expectation(string))
            poll()
        return signs

    def ideal_run(self, poll: Poll) -> Iterator[tuple[Step, Any]]:
        """Go through the steps once without noise, and yield each with the tableau after it."""
        tableau = self.new_tableau(0)
        for step in self.script.steps:
            if isinstance(step, StimSegment):
                tableau.do_circuit(stim.Circuit("\n".join(step.ideal)))
                poll()
            yield step, tableau

    def walk(self, bits: np.ndarray, seed: int, poll: Poll) -> Iterator[tuple[Step, np.ndarray]]:
        """Yield each step that needs the states, with a mask of the shots that reach it.

        The classical steps are done here. Shots that a jump has parted meet again as soon as they
        can, because those at the earliest step always go first.
        """
        steps, count, random = self.script.steps, bits.shape[1], np.random.default_rng(seed)
        waiting = defaultdict[int, Any](bool, {0: np.ones(count, bool)})  # by their next step
        repeats = np.zeros(count, int)
        while (place := min(waiting)) < len(steps):
            step, here = steps[place], waiting.pop(place)
            if isinstance(step, ops.Jump):
                leaving, target = here & classical.is_taken(step, bits), self._labels[step.label]
                if leaving.any():
                    waiting[target] |= leaving
                if target < place and (repeats := repeats + leaving).max() > LOOP_LIMIT:
                    raise RuntimeError(ENDLESS_LOOP)
                if not (here := here & ~leaving).any():
                    continue
            elif isinstance(step, ops.Compute):
                classical.compute(step, bits, here)
            elif not isinstance(step, ops.Label):
                yield step, here
            if isinstance(step, StimSegment) and step.readouts:
                own = bits if here.all() else bits[:, here]
                for error in step.readouts:
                    classical.misread(own, error, random)
                if own is not bits:
                    bits[:, here] = own
            waiting[place + 1] |= here
            poll()


def _latest_flips(frames: Any, number: int) -> np.ndarray:
    """uint8 [measurement, frame]: whether each of the latest measurements was flipped."""
    indices = range(frames.num_measurements - number, frames.num_measurements)
    rows = [frames.get_measurement_flips(record_index=k, bit_packed=True) for k in indices]
    return np.unpackbits(rows, axis=1, count=frames.batch_size, bitorder="little")


class FrameSampler(StimSampler):
    """For circuits whose shots differ by Pauli strings alone."""

    def __init__(self, script: StimScript, poll: Poll) -> None:
        super().__init__(script, poll)
        self._circuits = self.parsed(poll)
        self._outcomes: dict[StimSegment, np.ndarray] = {}  # the reference's, [measurement, 1]
        # By snapshot, for the strings whose value is not 0: anticommutation and signed weights.
        self._observed: list[tuple[Any, Any]] = []
        table: Any = None
        for step, tableau in self.ideal_run(poll):
            if isinstance(step, Snapshot):
                table = script.strings.anticommutation(script.num_sites) if table is None else table
                signs = np.array(self.signs(tableau, poll))
                kept = np.flatnonzero(signs)
                weights = script.strings.weights[:, kept]
                weights.data *= signs[kept][weights.indices]
                self._observed.append((table[kept], weights))
            elif isinstance(step, StimSegment) and step.bits:
                outcomes = tableau.current_measurement_record()[-len(step.bits) :]
                self._outcomes[step] = np.array(outcomes, np.uint8)[:, None]

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        script, random = self.script, np.random.default_rng([seed, 1])
        frames = stim.FlipSimulator(batch_size=count, num_qubits=script.num_sites, seed=seed)
        samples = Samples(np.zeros((script.num_bits, count), np.uint8), [], [])
        for step, here in self.walk(samples.bits, seed, poll):
            if isinstance(step, StimSegment):
                frames.do(self._circuits[step])
                if step.bits:
                    flips = _latest_flips(frames, len(step.bits))
                    samples.bits[step.bits] = flips ^ self._outcomes[step]
            elif isinstance(step, Snapshot):
                samples.values.append(_values(frames, *self._observed[len(samples.values)]))
            elif isinstance(step, ConditionalPauli):
                _flip(frames, step, here, random.random(count))
        return samples


def _flip(frames: Any, flip: ConditionalPauli, here: np.ndarray, uniform: np.ndarray) -> None:
    drawn = np.searchsorted(flip.channel.probabilities.cumsum()[:-1], uniform, side="right")
    letters = flip.channel.paulis[drawn].T * here
    mask = np.zeros((max(flip.sites) + 1, len(here)), bool)
    for pauli, part in (("X", (letters == 1) | (letters == 2)), ("Z", letters >= 2)):
        if part.any():
            mask[list(flip.sites)] = part
            frames.broadcast_pauli_errors(pauli=pauli, mask=mask)


def _values(frames: Any, anticommutes: Any, weights: Any) -> np.ndarray:
    """[observable, shot]. A string has the reference's value, negated if a frame anticommutes."""
    packed = np.concatenate(frames.to_numpy(bit_packed=True, output_xs=True, output_zs=True)[:2])
    flips = np.unpackbits(packed, axis=1, count=frames.batch_size, bitorder="little")
    return weights @ (1.0 - 2.0 * (anticommutes @ flips & 1))


class ExactSampler(StimSampler):
    """For Pauli noise without measurements. Every sample is the exact average over all errors."""

    def __init__(self, script: StimScript, poll: Poll) -> None:
        super().__init__(script, poll)
        self._circuits = self.parsed(poll)

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        rows: list[list[int]] = []
        origins = []  # for each string whose value is not 0, the sites of its Zs at the start
        for step, tableau in self.ideal_run(poll):
            if not isinstance(step, StimSegment):
                rows.append(self.signs(tableau, poll))
                inverse = tableau.current_inverse_tableau()
                chosen = np.flatnonzero(rows[-1])
                origins += [inverse(self.strings[k]).to_numpy()[1] for k in chosen]
        values = np.array(rows, float).reshape(len(rows), len(self.strings))  # [snapshot, string]
        snapshots, strings = values.nonzero()
        for first in range(0, len(origins), STRINGS_PER_CHUNK):
            part = slice(first, first + STRINGS_PER_CHUNK)
            damping = self._damping(np.array(origins[part]).T, snapshots[part], poll)
            values[snapshots[part], strings[part]] *= damping
        weights = self.script.strings.weights
        means = [(weights @ row)[:, None].repeat(count, axis=1) for row in values]
        return Samples(np.zeros((self.script.num_bits, count), np.uint8), means, [])

    def _damping(self, origins: np.ndarray, snapshots: np.ndarray, poll: Poll) -> np.ndarray:
        """Each string's product of eigenvalues up to its snapshot. Origins are [site, string]."""
        sites, count = origins.shape
        frames = stim.FlipSimulator(
            batch_size=count, num_qubits=sites, disable_stabilizer_randomization=True
        )
        frames.broadcast_pauli_errors(pauli="Z", mask=origins)
        damping, passed = np.ones(count), 0
        for step in self.script.steps:
            if passed > snapshots[-1]:
                break
            if not isinstance(step, StimSegment):
                passed += 1
                continue
            frames.do(self._circuits[step])
            if step.probed:
                product = _eigenvalue_product(frames, step.probed, poll)
                damping *= np.where(snapshots >= passed, product, 1.0)
            poll()
        return damping


def _eigenvalue_product(frames: Any, channels: list[PauliMixture], poll: Poll) -> np.ndarray:
    """The product of each frame's eigenvalues, for the channels that were probed last."""
    starts, total = defaultdict(list), 0
    for channel in channels:
        starts[channel].append(total)
        total += 2 * channel.num_qubits
    flips, product = _latest_flips(frames, total), np.ones(frames.batch_size)
    for channel, own in starts.items():
        places = np.arange(2 * channel.num_qubits)
        probes = flips[np.array(own)[:, None] + places]  # [use of the channel, part, frame]
        if channel.num_qubits <= 3:
            table = _eigenvalues(channel, np.arange(1 << len(places)) >> places[:, None] & 1)
            product *= table[(probes << places[:, None]).sum(axis=1)].prod(axis=0)
            continue
        for probe in probes:
            product *= _eigenvalues(channel, probe)
            poll()
    return product


def _eigenvalues(channel: PauliMixture, strings: np.ndarray) -> np.ndarray:
    """A channel's eigenvalues for strings given as bits [part, string]: X parts, then Z parts."""
    letters = channel.paulis
    anticommutes = np.hstack([letters >= 2, (letters == 1) | (letters == 2)]).astype(np.uint8)
    return 1.0 - 2.0 * (channel.probabilities @ (anticommutes @ strings & 1))
