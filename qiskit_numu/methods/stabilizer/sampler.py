"""What the paths share: the circuit that they are given, and the way through its steps.

Many shots at once, with Stim's frame simulator.

One tableau runs the circuit without noise, as a reference. A shot is held as its *frame*: the
Pauli string that takes the reference's state to its own (Gidney, Quantum 5, 497, 2021).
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
from qiskit_numu.methods.stabilizer.steps import Flip, Snapshot, Step, Stretch
from qiskit_numu.methods.stabilizer.strings import Strings

Poll = Callable[[], None]  # to be called often; it raises if the job has stopped


class Script(NamedTuple):
    """A compiled circuit. Without observables, it has no `Snapshot` among its steps."""

    steps: list[Step]
    strings: Strings
    site_of: dict[int, int]
    num_bits: int

    @property
    def num_sites(self) -> int:
        """How many qubits Stim is given."""
        return len(self.site_of)


class Seen(NamedTuple):
    """A sample that has reached a save, with its bits as a number. `tableau` makes Stim's."""

    request: SaveRequest
    sample: int
    bits: int
    tableau: Callable[[], Any]


class Samples(NamedTuple):
    """Independent runs of a circuit.

    Attributes:
        bits: uint8 [bit, sample], unpacked.
        values: for each `Snapshot` step, [observable, sample].
    """

    bits: np.ndarray
    values: list[np.ndarray]
    seen: list[Seen]


class Sampler(ABC):
    """A circuit made ready to be sampled. Any number of threads may draw from it at once."""

    @abstractmethod
    def __init__(self, script: Any, poll: Poll) -> None: ...

    @staticmethod
    def load() -> None:
        """Import or compile what it runs on."""
        from qiskit_numu.methods.stabilizer.library import stim  # noqa: F401

    @abstractmethod
    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        """Draw some samples, which depend on the seed and on their number."""


class StimSampler(Sampler):
    """A script made ready for Stim."""

    def __init__(self, script: Script, poll: Poll) -> None:
        self.script = script
        self.strings = script.strings.for_stim(script.num_sites)
        self.stretches = [step for step in script.steps if isinstance(step, Stretch)]
        self._readouts = {each: classical.grouped(each.readouts) for each in self.stretches}
        self._labels = {
            step.name: place for place, step in enumerate(script.steps) if type(step) is ops.Label
        }

    def parsed(self, poll: Poll) -> dict[Stretch, Any]:
        """Each stretch as a `stim.Circuit`."""
        from qiskit_numu.methods.stabilizer.library import stim

        circuits = {}
        for stretch in self.stretches:
            circuits[stretch] = stim.Circuit("\n".join(stretch.lines))
            poll()
        return circuits

    def new_tableau(self, seed: int) -> Any:
        """A `stim.TableauSimulator` in |0…0⟩."""
        from qiskit_numu.methods.stabilizer.library import stim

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
        from qiskit_numu.methods.stabilizer.library import stim

        tableau = self.new_tableau(0)
        for step in self.script.steps:
            if isinstance(step, Stretch):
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
        turns = np.zeros(count, int)
        while (place := min(waiting)) < len(steps):
            step, here = steps[place], waiting.pop(place)
            if isinstance(step, ops.Jump):
                leaving, target = here & classical.is_taken(step, bits), self._labels[step.label]
                if leaving.any():
                    waiting[target] |= leaving
                if target < place and (turns := turns + leaving).max() > LOOP_LIMIT:
                    raise RuntimeError(ENDLESS_LOOP)
                if not (here := here & ~leaving).any():
                    continue
            elif isinstance(step, ops.Compute):
                classical.compute(step, bits, here)
            elif not isinstance(step, ops.Label):
                yield step, here
            if isinstance(step, Stretch) and step.readouts:
                own = bits if here.all() else bits[:, here]
                for error in self._readouts[step]:
                    classical.misread(own, error, random)
                if own is not bits:
                    bits[:, here] = own
            waiting[place + 1] |= here
            poll()


def latest_flips(frames: Any, number: int) -> np.ndarray:
    """uint8 [measurement, frame]: whether each of the latest measurements was flipped."""
    total = frames.num_measurements
    if 4 * number >= total:
        rows = frames.get_measurement_flips(bit_packed=True)[total - number :]
    else:
        indices = range(total - number, total)
        rows = [frames.get_measurement_flips(record_index=k, bit_packed=True) for k in indices]
    return np.unpackbits(rows, axis=1, count=frames.batch_size, bitorder="little")


CHUNK = 1024  # frames at a time


class FrameSampler(StimSampler):
    """For circuits whose shots differ by Pauli strings alone."""

    def __init__(self, script: Script, poll: Poll) -> None:
        super().__init__(script, poll)
        self._circuits = self.parsed(poll)
        self._outcomes: dict[Stretch, np.ndarray] = {}  # the reference's, [measurement, 1]
        # By snapshot, the clashes and the signed weights of the strings whose value is not 0.
        self._observed: list[tuple[Any, Any]] = []
        clashes: Any = None
        for step, tableau in self.ideal_run(poll):
            if isinstance(step, Snapshot):
                clashes = script.strings.clashes(script.num_sites) if clashes is None else clashes
                signs = np.array(self.signs(tableau, poll))
                kept = np.flatnonzero(signs)
                weights = script.strings.weights[:, kept]
                weights.data *= signs[kept][weights.indices]
                self._observed.append((clashes[kept], weights))
            elif isinstance(step, Stretch) and step.bits:
                outcomes = tableau.current_measurement_record()[-len(step.bits) :]
                self._outcomes[step] = np.array(outcomes, np.uint8)[:, None]

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        from qiskit_numu.methods.stabilizer.library import stim

        script, random = self.script, np.random.default_rng([seed, 1])
        frames = stim.FlipSimulator(batch_size=count, num_qubits=script.num_sites, seed=seed)
        samples = Samples(np.zeros((script.num_bits, count), np.uint8), [], [])
        for step, here in self.walk(samples.bits, seed, poll):
            if isinstance(step, Stretch):
                frames.do(self._circuits[step])
                if step.bits:
                    flips = latest_flips(frames, len(step.bits))
                    samples.bits[step.bits] = flips ^ self._outcomes[step]
            elif isinstance(step, Snapshot):
                samples.values.append(_values(frames, *self._observed[len(samples.values)]))
            elif isinstance(step, Flip):
                _flip(frames, step, here, random.random(count))
        return samples


def _flip(frames: Any, flip: Flip, here: np.ndarray, uniform: np.ndarray) -> None:
    drawn = np.searchsorted(flip.channel.probabilities.cumsum()[:-1], uniform, side="right")
    letters = flip.channel.paulis[drawn].T * here
    mask = np.zeros((max(flip.sites) + 1, len(here)), bool)
    for pauli, part in (("X", (letters == 1) | (letters == 2)), ("Z", letters >= 2)):
        if part.any():
            mask[list(flip.sites)] = part
            frames.broadcast_pauli_errors(pauli=pauli, mask=mask)


def _values(frames: Any, clashes: Any, weights: Any) -> np.ndarray:
    """[observable, shot]. A string has the reference's value, negated if a frame anticommutes."""
    packed = np.concatenate(frames.to_numpy(bit_packed=True, output_xs=True, output_zs=True)[:2])
    flips = np.unpackbits(packed, axis=1, count=frames.batch_size, bitorder="little")
    return weights @ (1.0 - 2.0 * (clashes @ flips & 1))
