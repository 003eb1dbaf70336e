"""Running a batch on a dense state.

Kernels run a short pass themselves. For a long one they call `DenseRunner._serve`, which divides
its tiles among threads, and reports progress between them.
"""

import ctypes
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import wait
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from qiskit_numu.frontend.operations import Noise
from qiskit_numu.jit.kernels import Entry, entry
from qiskit_numu.linalg import matrix_products
from qiskit_numu.linalg.qubits import to_paulis
from qiskit_numu.linalg.workspace import aligned
from qiskit_numu.machinery.interpreter.program import Apply, Load, Show
from qiskit_numu.machinery.interpreter.runner import Runner
from qiskit_numu.machinery.interpreter.structs import Machine
from qiskit_numu.methods.dense import arrays
from qiskit_numu.methods.dense.forecast import spectra_work
from qiskit_numu.methods.dense.kernels import state
from qiskit_numu.methods.dense.kernels.passes import (
    apply_tiles,
    multiply_tiles,
    overlap_tiles,
    weigh_tiles,
)
from qiskit_numu.methods.dense.kernels.snapshots import (
    DenseObserver,
    DenseTermRow,
)
from qiskit_numu.methods.dense.kernels.state import Dense, MaskedPauliRow, Pending, Share
from qiskit_numu.methods.dense.kernels.steps import DenseMachine, interpret_dense
from qiskit_numu.methods.dense.layout import UNTILED_BITS
from qiskit_numu.methods.dense.pauli_strings import spread
from qiskit_numu.results.saves import Value
from qiskit_numu.threads.pool import submit

_MOST_AT_ONCE = 1e6  # nanoseconds of counted work that a thread takes at a time
_THREADED_WORK = 6e5  # a pass of more work repays the start of threads
_WATCHED_WORK = 2e7  # a pass of more work is divided even on one thread, so that it can stop
_CLEARED_TOGETHER = 2**24  # reals that are set to zero between two polls
_SINGLE_NOISE = 1e-10  # about the weight that rounding in single precision adds to a spectrum


def run_tiles(
    kernel: Callable[..., int], dense: Dense, shares: Sequence[Share], poll: Callable[[], None]
) -> None:
    """Run the present pass, with a thread for each share. The caller takes the first, and polls."""
    tiles, firsts = dense.tiles, SimpleQueue[int]()
    size = max(1, int(tiles / max(dense.work / _MOST_AT_ONCE, 4 * len(shares))))
    for first in range(0, tiles, size):
        firsts.put(first)
    errors: list[BaseException] = []

    def work(share: Share, between: Callable[[], None] = lambda: None) -> None:
        try:
            while not errors:
                share.first = first = firsts.get_nowait()
                share.last = min(first + size, tiles)
                kernel(dense.address, share.address)
                between()
        except Empty:
            return
        except BaseException as error:
            errors.append(error)

    helpers = [submit(functools.partial(work, share)) for share in shares[1:tiles]]
    work(shares[0], poll)
    wait(helpers)
    if errors:
        raise errors.pop()


@functools.cache
def _pass(function: Callable[..., int], scalar: type) -> Entry:
    return entry(function, Dense.numba_type(scalar), Share.numba_type(scalar))


def _passes(program: Any) -> dict[int, Entry]:
    """Compile or load the passes that a program needs, and no others."""
    layout, is_pure = program.layout, not program.layout.is_density
    passes = {state.APPLY: _pass(apply_tiles, layout.real)}
    if program.widest > 2 + is_pure:
        passes[state.MULTIPLY] = _pass(multiply_tiles, program.scalar)
    if is_pure and (program.needs_reduced_states or program.metadata.num_observables):
        passes[state.OVERLAP] = _pass(overlap_tiles, layout.real)
    if is_pure and program.has_counts:
        passes[state.WEIGH] = _pass(weigh_tiles, layout.real)
    return passes


class DenseRunner(Runner):
    """Holds a state vector or a density operator."""

    machine_class = DenseMachine
    interpreter = staticmethod(interpret_dense)
    program: Any  # a `DenseProgram`
    _error: BaseException | None = None

    @classmethod
    def load_kernels(cls, program: Any) -> tuple[Callable[..., int], np.ndarray]:
        loaded = super().load_kernels(program)
        _passes(program)
        return loaded

    def assemble(self, parts: dict[str, Any]) -> Machine:
        program, terms = self.program, self.program.terms
        self.reserve("state", program.nbytes)
        self._passes = _passes(program)
        self._dense = self._make_state(parts)
        observer = DenseObserver(
            readings=parts["readings"],
            terms=DenseTermRow.over(terms.table),
            strings=MaskedPauliRow.over(terms.strings.table),
            coefficients=terms.strings.coefficients,
            num_terms=len(terms.table),
        )
        return DenseMachine(dense=self._dense, observer=observer, **parts)

    def _make_state(self, parts: dict[str, Any]) -> Dense:
        layout, scalar, cores = self.program.layout, self.program.scalar, self.batch.cores
        is_tiled, span = layout.bits > UNTILED_BITS, min(layout.elements, state.SPAN)
        numbers, room = self._numbers(1 << layout.bits), state.QUEUE if is_tiled else 1
        self._shares = [self._make_share() for _ in range(cores if is_tiled else 1)]
        self._callback = ctypes.CFUNCTYPE(None)(self._serve)
        addresses = [p.address if (p := self._passes.get(k)) else 0 for k in range(state.NO_PASS)]
        weights = 1 << layout.num_sites if layout.is_density else layout.elements // state.BUCKET
        return Dense(
            num_sites=layout.num_sites,
            bits=layout.bits,
            elements=layout.elements,
            span=span,
            nbytes=layout.nbytes,
            is_single=layout.is_single,
            numbers=numbers,
            doubles=numbers,
            singles=numbers,
            pending=Pending(),
            product=aligned(2 * layout.dim**4, scalar),
            open_sites=np.empty(2, np.int64),
            room=room,
            targets=np.empty((room, state.TARGETS), np.int64),
            matrices=np.empty((room, state.MATRIX)),
            always_in_tile=layout.always_in_tile,
            own_strings=MaskedPauliRow.table(state.STRINGS_AT_ONCE),
            sums=np.empty((layout.elements // span, state.STRINGS_AT_ONCE), complex),
            weights=np.empty(weights),
            entries=np.array(addresses, np.int64),
            share=self._shares[0],
            callback=ctypes.c_void_p.from_buffer(self._callback).value,
            longest=_THREADED_WORK if len(self._shares) > 1 else _WATCHED_WORK,
            meter=parts["meter"],
        )

    def _numbers(self, size: int) -> np.ndarray:
        """An aligned array of so many reals, of the state's type."""
        real = self.program.layout.real
        return aligned(size * np.dtype(real).itemsize // 8, float).view(real)

    def _make_share(self) -> Share:
        layout = self.program.layout
        rows = layout.dim**self.program.widest * (state.MULTIPLY in self._passes)
        length = rows and max(rows * state.FEWEST_COLUMNS, state.WIDE_TILE)
        return Share(
            matrix=self._numbers(state.MATRIX),
            gathered=aligned(2 * length, self.program.scalar),
            offsets=np.empty(rows, np.int64),
        )

    def _serve(self) -> None:
        """Called by the kernels for a long pass, or when a report is due. It must not raise."""
        try:
            dense = self._dense
            if dense.kind != state.NO_PASS:
                shares = self._shares if dense.work > _THREADED_WORK else self._shares[:1]
                run_tiles(self._passes[dense.kind].call, dense, shares, self.poll)
            if dense.meter.work > dense.meter.deadline:
                self.report()
            dense.is_stopped = 0
        except BaseException as error:
            self._error = error

    def resume(self) -> int:
        reason = super().resume()
        self.raise_if_stopped()
        return reason

    def schmidt_weights(self) -> Iterable[np.ndarray]:
        layout, threshold = self.program.layout, self.program.settings.truncation_threshold
        threshold = max(threshold, _SINGLE_NOISE * layout.is_single)
        self.machine.meter.work += spectra_work(layout)
        return arrays.kept_weights(self._export(), layout.dim, threshold)

    def raise_if_stopped(self) -> None:
        """Raise what ended a callback. Only Ctrl-C can strike before `_serve` can catch it."""
        if self._dense.is_stopped:
            raise self._error or KeyboardInterrupt

    def load_state(self, load: Load | None) -> None:
        layout, numbers = self.program.layout, self._dense.numbers
        self._dense.pending.raw[0] = 0
        self._dense.pending.touched = -layout.is_density
        if not self.program.recorded:  # no rank will be found, so report the largest possible
            self.machine.totals.max_bond_dimension = layout.dim ** (layout.num_sites // 2)
        for first in range(0, len(numbers), _CLEARED_TOGETHER):
            numbers[first : first + _CLEARED_TOGETHER] = 0.0
            self.poll()
        if load is not None:
            vector = matrix_products.statevector(load.tensors, range(layout.num_sites))
            if load.tensors[0].shape[1] < layout.dim:
                vector = to_paulis(np.outer(vector, vector.conj())[None])[:, 0]
            self._store(vector)
        else:
            numbers[_only_z(layout.num_sites) if layout.is_density else 0] = 1.0

    def _store(self, elements: np.ndarray) -> None:
        layout, numbers = self.program.layout, self._dense.numbers
        numbers[: len(elements)], self._dense.pending.touched = elements.real, -1
        if not layout.is_density:
            numbers[layout.elements :][: len(elements)] = elements.imag

    def _export(self) -> np.ndarray:
        """A normalised copy of the elements, in double precision."""
        layout, numbers = self.program.layout, self._dense.numbers
        size = layout.dim**layout.num_sites
        if layout.is_density:
            return np.divide(numbers[:size], numbers[0], dtype=float)
        vector = np.empty(size, complex)
        vector.real, vector.imag = numbers[:size], numbers[layout.elements :][:size]
        vector *= 1.0 / math.sqrt(np.vdot(vector, vector).real)
        return vector

    def grow_state(self) -> None:
        """A dense state never grows."""

    def apply(self, call: Apply) -> None:
        layout, operation = self.program.layout, call.operation
        if layout.is_density:
            elements = self._dense.numbers[: 4**layout.num_sites]
            return arrays.apply_to_density(elements, operation)
        assert not isinstance(operation, Noise)
        self.reserve("numpy", 5 * layout.copy_bytes)
        arrays.apply_to_vector(vector := self._export(), operation)
        return self._store(vector)

    def evaluate(self, show: Show) -> Value:
        elements, is_density = self._export(), self.program.layout.is_density
        if not is_density:
            elements *= np.exp(1j * self.program.global_phase)
        site_of = {qubit: site for site, qubit in enumerate(show.order)}
        return arrays.DenseSaves(elements, site_of, is_density).evaluate(show.request)

    def explain(self, shortage: str) -> str:
        return f"With a dense state {shortage} {self.program.advice}"


@functools.cache
def _only_z(num_sites: int) -> np.ndarray:
    """The indices of the Pauli strings of I and Z, which have the value 1 in |0…0⟩."""
    return 3 * spread(np.arange(1 << num_sites), range(0, 2 * num_sites, 2))
