"""What the paths share: the circuit that they are given, and the samples that they draw."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.methods.stabilizer.steps import Snapshot, Step, Stretch
from qiskit_numu.methods.stabilizer.strings import Strings

Poll = Callable[[], None]  # to be called often; it raises if the job has stopped


class Script(NamedTuple):
    """A compiled circuit. Without observables, it has no `Snapshot` among its steps."""

    steps: list[Step]
    strings: Strings
    num_sites: int
    num_bits: int


class Samples(NamedTuple):
    """Independent runs of a circuit.

    Attributes:
        bits: uint8 [sample, bit], unpacked.
        values: for each `Snapshot` step, [observable, sample].
    """

    bits: np.ndarray
    values: list[np.ndarray]


class Sampler(ABC):
    """A script made ready for Stim. Any number of threads may draw from it at once."""

    def __init__(self, script: Script, poll: Poll) -> None:
        from qiskit_numu.methods.stabilizer.library import stim

        self.script = script
        self.strings = script.strings.for_stim(script.num_sites)
        self.circuits: dict[Stretch, Any] = {}
        for step in script.steps:
            if isinstance(step, Stretch):
                self.circuits[step] = stim.Circuit("\n".join(step.lines))
                poll()

    @abstractmethod
    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        """Draw some samples, which depend on the seed and on their number."""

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
            if isinstance(step, Stretch | Snapshot):
                yield step, tableau


def latest_flips(frames: Any, number: int) -> np.ndarray:
    """uint8 [measurement, frame]: whether each of the latest measurements was flipped."""
    total = frames.num_measurements
    rows = [
        frames.get_measurement_flips(record_index=index, bit_packed=True)
        for index in range(total - number, total)
    ]
    return np.unpackbits(np.array(rows), axis=1, count=frames.batch_size, bitorder="little")
