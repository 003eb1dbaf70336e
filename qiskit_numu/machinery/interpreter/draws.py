"""Reading the jumps and the angles of each trajectory from the machine's `DrawLog`."""

from typing import Any

import numpy as np

from qiskit_numu.linalg.qubits import permuted
from qiskit_numu.machinery.interpreter import structs
from qiskit_numu.machinery.interpreter.codes import NONE, Step
from qiskit_numu.machinery.interpreter.program import MachineProgram, ReadDraws
from qiskit_numu.results.tally import Batch, Tally
from qiskit_numu.unravelings.unravel import DRAW_PAULI, DRAW_UNITARY


class DrawReader:
    """Collects them for one batch, as rows of the tally's `RECORDS`.

    Attributes:
        nbytes: the memory of the jumps so far.
    """

    def __init__(self, program: MachineProgram, batch: Batch) -> None:
        self._program, self._first, self.nbytes = program, batch.first, 0
        self._steps: Any = Step(*program.steps.T)  # each field is an array over the steps
        self._jumps: dict[int, np.ndarray] = {}  # both by the trajectory's number
        self._angles: dict[int, np.ndarray] = {}

    def read(self, machine: structs.Machine, call: ReadDraws) -> None:
        """Take the draws of the group being evolved."""
        group, log, settings = machine.histories.groups, machine.log, self._program.settings
        entries = log.entries[: group.logged * log.stride].reshape(-1, log.stride)
        numbers = (machine.histories.members[group.first : group.last] + self._first).tolist()
        if "jumps" in settings.record:
            jumps = self._jumps_of(entries, call)
            self._jumps |= dict.fromkeys(numbers, jumps)
            self.nbytes += 2 * len(numbers) * jumps.nbytes
        if settings.record_angles and min(numbers) < self._program.recorded:
            recorded = (number for number in numbers if number < self._program.recorded)
            self._angles |= dict.fromkeys(recorded, self._angles_of(entries))

    def add_to(self, tally: Tally) -> None:
        """Record what has been read, in the order of the trajectories."""
        for number in sorted(self._angles):
            tally.record("angles", self._angles[number][None])
        if numbers := sorted(self._jumps):
            rows = np.concatenate([self._jumps[number] for number in numbers])
            rows[:, 0] = np.repeat(numbers, [len(self._jumps[number]) for number in numbers])
            tally.record("jumps", rows)

    def _jumps_of(self, entries: np.ndarray, call: ReadDraws) -> np.ndarray:
        """The rows of the record "jumps", as yet without the trajectory's number."""
        positions = entries[:, structs.POSITION].real.astype(int)
        is_listed = call.origins[positions] != NONE
        if self._program.metadata.unraveling == "naive":
            is_listed &= entries[:, structs.OUTCOME] != 0
        entries, positions = entries[is_listed], positions[is_listed]
        operators, codes = entries[:, structs.OPERATOR :], self._steps.code[positions, None]
        operators *= np.where(codes == DRAW_UNITARY, np.sqrt(entries[:, [structs.PROBABILITY]]), 1)
        sizes = 4 ** np.where(codes == DRAW_PAULI, 0, self._steps.width[positions, None])
        operators[(np.arange(operators.shape[1]) >= sizes) | (codes == DRAW_PAULI)] = 0
        for row in np.flatnonzero(np.isin(positions, [*call.orders])) if call.orders else ():
            matrix = operators[row, : sizes[row, 0]]
            matrix[:] = permuted(matrix, call.orders[positions[row]].tolist(), 2).copy()
        names = 0 * positions, call.origins[positions], call.qubits[positions]
        return np.column_stack([*names, entries[:, structs.OUTCOME], operators])

    def _angles_of(self, entries: np.ndarray) -> np.ndarray:
        """(θ, φ) from the first rows (cos θ e^(iφ), sin θ e^(−iφ)) of mixings, up to phases."""
        positions = entries[:, structs.POSITION].real.astype(int)
        steps: Any = Step(*self._program.steps[positions].T)
        rows = entries[:, structs.MIXING : structs.OPERATOR].reshape(-1, 2, 2).copy()
        is_fixed = (steps.angles != NONE) & (steps.unraveling == NONE)
        rows[is_fixed, 0] = self._program.scalars[steps.angles[is_fixed, None] + [0, 1]]
        # A step that has angles draws one or two channels, of two operators each.
        channels = np.where(steps.angles == NONE, 0, steps.count // 2)
        first, second = rows[np.arange(2) < channels[:, None]].T
        return np.stack(
            [np.arctan2(abs(second), abs(first)), np.angle(first * second.conj()) / 2], -1
        )
