"""The derivatives of one operator's value by the matrices of its geometry, in reverse mode.

The forward pass writes a tape, which `kernels.reverse` then reads backwards. When the tape cannot
grow within the job's memory, it is wiped and the pass goes on from there. After the backward pass
over the tape's last part, the forward pass is repeated up to where that part began, and so on to
the start.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from qiskit_numu.jit import kernels
from qiskit_numu.linalg.workspace import with_headroom
from qiskit_numu.methods.heisenberg.accuracy import Attempt, AttemptLimits
from qiskit_numu.methods.heisenberg.evaluator import Evaluator
from qiskit_numu.methods.heisenberg.geometry import Geometry
from qiskit_numu.methods.heisenberg.kernels.network import ROWS_AT_ONCE, Note
from qiskit_numu.methods.heisenberg.kernels.reverse import Reversal, go_back
from qiskit_numu.methods.heisenberg.terms import InitialOperator
from qiskit_numu.threads.stopping import present_limits

_LEAST = 2**14  # numbers on the tape
_SPARE = 3  # the tape grows only while so many times its size would fit


class _Arrived(Exception):
    """A repeated forward pass has gone as far as it was to go."""


class _Mark(NamedTuple):
    """A place in the forward pass: the notes before it, and each tensor's size and checksum."""

    notes: float
    sizes: list[int]
    checksums: list[float]


class Recorder(Evaluator):
    """An evaluator that keeps a tape."""

    _start = _stop = _Mark(0, [], [])  # of the part that is on the tape

    def record(
        self, geometry: Geometry, initial: InitialOperator, snapshot: int, limits: AttemptLimits
    ) -> Attempt | None:
        """`value`, with the tape running."""
        self._begin(_Mark(math.inf, [], []))
        return self.value(geometry, initial, snapshot, limits)

    def derivatives(
        self, geometry: Geometry, initial: InitialOperator, snapshot: int, limits: AttemptLimits
    ) -> np.ndarray:
        """The derivatives by the geometry's matrices, of the value that was recorded last."""
        network, derivatives = self._network, np.zeros(len(geometry.matrices))
        order = geometry, initial, snapshot, limits._replace(work=math.inf)
        if network.log_scale == -math.inf:
            return derivatives
        # The value is the product of the scalars, so the adjoint of each is that of the others.
        scalars = network.arena[self._nodes["start"]]
        before, after = (np.cumprod(np.r_[1.0, each[:-1]]) for each in (scalars, scalars[::-1]))
        adjoints = math.exp(network.log_scale) * before * after[::-1]
        places = self._go_back(adjoints, np.arange(len(scalars)), geometry, derivatives)
        while self._start.notes:
            sizes, numbers = self._start.sizes, self._tape.numbers
            adjoints = np.concatenate([numbers[k:][:n] for k, n in zip(places, sizes, strict=True)])
            self._begin(self._start)
            with contextlib.suppress(_Arrived):
                self.value(*order)
            self._check_arrival()
            places = self._go_back(adjoints, np.cumsum([0, *sizes[:-1]]), geometry, derivatives)
        return derivatives

    def _begin(self, stop: _Mark) -> None:
        self._start, self._stop, self._tape.is_on = _Mark(0, [], []), stop, 1
        self._tape.used = self._tape.num_notes = self._tape.wanted = 0
        self._make_room_for_notes()

    def _mark(self) -> _Mark:
        arena, nodes = self._network.arena, self._nodes
        tensors = [arena[k:][:n] for k, n in zip(nodes["start"], nodes["size"], strict=True)]
        checksums = [tensor @ np.cos(np.arange(len(tensor))) for tensor in tensors]
        return _Mark(self._start.notes + self._tape.num_notes, nodes["size"].tolist(), checksums)

    def _check_arrival(self) -> None:
        """The adjoints hold only for the very tensors that they were found for."""
        here, stop = self._mark(), self._stop
        if here[:2] != stop[:2] or not np.allclose(here.checksums, stop.checksums, 0, 1e-8):
            raise MemoryError(
                "A gradient does not fit into memory, and this machine's BLAS does not round alike "
                "twice, as computing it in parts needs. Raise max_memory_mb."
            )

    def _go_back(
        self, adjoints: np.ndarray, starts: np.ndarray, geometry: Geometry, derivatives: np.ndarray
    ) -> np.ndarray:
        """Add the tape's part to the derivatives. Return where each node's adjoint lies."""
        tape = self._tape
        tape.is_on, places = 0, tape.used + starts
        self._lengthen(tape.used + len(adjoints))
        tape.numbers[tape.used :][: len(adjoints)] = adjoints
        reversal = Reversal(
            network=self._network,
            places=places,
            matrices=geometry.matrices,
            derivatives=derivatives,
        )
        kernel = kernels.entry(go_back, Reversal.numba_type(float)).call
        while (reason := kernel(reversal.address)) == kernels.GROW:
            self._grow()
        if reason != kernels.DONE:
            raise RuntimeError("A split could not be differentiated. Move the parameters a little.")
        return places

    def _grow(self) -> None:
        tape = self._tape
        if tape.is_on and self._start.notes + tape.num_notes >= self._stop.notes:
            raise _Arrived
        super()._grow()
        if tape.is_on and tape.wanted > len(tape.numbers):
            size = with_headroom(max(tape.wanted, _LEAST))
            if tape.num_notes and not present_limits().fits(_SPARE * (self._nbytes + 8 * size)):
                self._start = self._mark()
                tape.used = tape.num_notes = tape.wanted = 0
            else:
                self._lengthen(size)
        if tape.is_on:
            self._make_room_for_notes()

    def _lengthen(self, size: int) -> None:
        tape = self._tape
        if size > len(tape.numbers):
            self._reserve(self._nbytes + 8 * size)
            tape.numbers = np.concatenate([tape.numbers, np.empty(size - len(tape.numbers))])

    def _make_room_for_notes(self) -> None:
        """The capacity ends at the stop, so that the kernel returns there to ask for more."""
        tape, notes = self._tape, self._tape.notes.raw
        if tape.num_notes + ROWS_AT_ONCE > len(notes):
            tape.notes = Note.table(with_headroom(len(notes) + 256))
            tape.notes.raw[: len(notes)] = notes
        left = self._stop.notes - self._start.notes
        tape.capacity = int(min(len(tape.notes.raw), left + ROWS_AT_ONCE - 1))
