"""Running a batch: call the kernel, do what it asks for, and call it again."""

import dataclasses
import math
import time
from typing import ClassVar

import numpy as np

from qiskit_numu.engine import chain as status
from qiskit_numu.engine import interpreter
from qiskit_numu.engine.assembly import assemble, fixed_bytes, rule_addresses
from qiskit_numu.engine.batch import Batch, BatchOutput, Monitor, StateView
from qiskit_numu.engine.jit import Entry, entry
from qiskit_numu.engine.machine import Machine
from qiskit_numu.engine.program import LOOP_LIMIT, Load, Program, Show
from qiskit_numu.engine.storage import Storage
from qiskit_numu.engine.unravelings import checked_mixing

_STRETCH = 4e7  # nanoseconds of estimated work between reports
_REPORT_SECONDS = 0.05
_HOST_WORK = 3e4  # nanoseconds for one return to Python
_FAILURES = {
    status.NO_CONVERGENCE: (
        "A tensor could not be decomposed by any LAPACK driver. Check the circuit for huge or "
        "non-finite numbers, or change truncation_threshold."
    ),
    status.ENDLESS: (
        f"A loop ran more than {LOOP_LIMIT:,} times in one shot, which is the limit. Check that "
        "its condition can become false."
    ),
    status.NO_TRACE: (
        "Truncation left the density operator without a trace. Raise max_bond_dimension or "
        "lower truncation_threshold."
    ),
}


def prepare(program: Program) -> Entry:
    """Compile or load the kernels that a program needs."""
    rule_addresses(program)
    return entry(interpreter.run, Machine.numba_type(program.scalar))


def run_batch(program: Program, batch: Batch, monitor: Monitor | None = None) -> BatchOutput:
    """Run some trajectories. Any number of threads may do so at once."""
    run = _Run(program, batch, monitor or Monitor())
    run.evolve_all()
    return run.output()


def measure_work(program: Program, batch: Batch, budget: float) -> float:
    """The `BatchOutput.work` of evolving a batch, or infinity as soon as that passes a budget."""
    run = _Run(dataclasses.replace(program, entanglement_samples=0), batch, Monitor(), budget)
    try:
        run.evolve_all()
    except _OverBudget:
        return math.inf
    return run.machine.chain.space.work


class _OverBudget(Exception):
    pass


class _Run:
    def __init__(
        self, program: Program, batch: Batch, monitor: Monitor, budget: float = math.inf
    ) -> None:
        self.budget, self.reported = budget, time.monotonic()
        self.program, self.batch, self.monitor = program, batch, monitor
        self.kernel = prepare(program).call
        base = fixed_bytes(program, batch)
        monitor.reserve(base, 1)
        self.machine = assemble(program, batch)
        self.storage = Storage(self.machine, program.scalar, monitor, base)
        self.machine.chain.deadline = min(_STRETCH, budget)

    def evolve_all(self) -> None:
        """Run the batch."""
        if self.batch.share or self.program.exact or self.program.deterministic:
            self._evolve(0, self.batch.size)
        else:
            for member in range(self.batch.size):
                self._evolve(member, member + 1)

    def _evolve(self, first: int, last: int) -> None:
        """Take some of the batch's trajectories from start to end."""
        histories = self.machine.histories
        histories.groups.raw[0] = histories.bits[0] = 0
        histories.groups.first, histories.groups.last = first, last
        histories.groups.probability = 1.0
        self.storage.load_ground_state()
        while (reason := self.kernel(self.machine.address)) != status.DONE:
            if reason in _FAILURES:
                raise RuntimeError(_FAILURES[reason])
            self._ACTIONS[reason](self)
            self._poll()

    def _poll(self) -> None:
        if time.monotonic() > self.reported + _REPORT_SECONDS:  # Python's share is not counted
            self._report()

    def _note_negative(self, size: float) -> None:
        ledger = self.machine.chain.ledger
        ledger.negative = max(ledger.negative, size)

    def _grow(self) -> None:
        self.storage.grow()

    def _report(self) -> None:
        chain, group = self.machine.chain, self.machine.histories.groups
        if chain.space.work > self.budget:
            raise _OverBudget
        members, sampled = group.last - group.first, self.machine.sampler.member
        partly = sampled or members * group.position / len(self.program.steps)
        self.monitor.report(self.machine.results.finished + partly, chain.ledger.max_bond_dimension)
        chain.deadline = min(chain.space.work + _STRETCH, self.budget)
        self.reported = time.monotonic()

    def _call_host(self) -> None:
        group = self.machine.histories.groups
        call = self.program.host_calls[self.machine.steps[group.position].target]
        if isinstance(call, Show):
            self.monitor.inspect(call.request, self._view(call.order))
        elif isinstance(call, Load):
            self.storage.load(*call)
        else:
            call(self.machine.histories.bits[0])
        self.machine.chain.space.work += _HOST_WORK
        group.position += 1

    def _view(self, order: tuple[int, ...]) -> StateView:
        program, histories = self.program, self.machine.histories
        is_density = program.scalar is float
        ground = np.array([1.0, 0.0, 0.0, 1.0] if is_density else [1.0 + 0j, 0j])
        sites = dict(
            zip(program.active, zip(order, self.storage.export(), strict=True), strict=True)
        )
        tensors, qubits, bond = [], [], 1
        for position in range(program.num_qubits):
            qubit, tensor = sites.get(position) or (position, None)
            if tensor is None:
                tensor = np.eye(bond)[:, None, :] * ground[:, None]
            tensors.append(tensor)
            qubits.append(qubit)
            bond = tensor.shape[2]
        if tensors and not is_density:
            tensors[0] = tensors[0] * np.exp(1j * program.global_phase)
        group = histories.groups
        clbits = np.packbits(histories.bits[0, : program.num_clbits], bitorder="little")
        return StateView(
            tensors=tensors,
            qubit_order=tuple(qubits),
            is_density=is_density,
            trajectories=np.sort(histories.members[group.first : group.last]) + self.batch.first,
            clbits=int.from_bytes(clbits.tobytes(), "little"),
            probability=group.probability if program.exact else None,
            poll=self._poll,
            note_negative=self._note_negative,
        )

    def _ask_user(self) -> None:
        mixer = self.machine.mixer
        count, dim = mixer.count, mixer.dim
        kraus = mixer.operators[: count * dim * dim].reshape(count, dim, dim).copy()
        rho = mixer.rho[: dim * dim].reshape(dim, dim).copy()
        mixing = checked_mixing(self.program.user_rule, kraus, rho)
        mixed = (mixing @ kraus.reshape(count, -1)).ravel()
        if len(mixed) > len(mixer.operators):
            mixer.resize(len(mixed), complex)
            mixer.rho[: rho.size] = rho.ravel()
        mixer.operators[: len(mixed)] = mixed
        mixer.mixing[:2] = mixing[0] if mixing.shape == (2, 2) else np.nan
        mixer.count, mixer.answered = len(mixing), 1
        self.machine.chain.space.work += _HOST_WORK

    _ACTIONS: ClassVar = {
        status.GROW: _grow,
        status.PAUSE: _report,
        status.CALL_HOST: _call_host,
        status.ASK_USER: _ask_user,
    }

    def output(self) -> BatchOutput:
        """Gather the results, once every trajectory has ended."""
        program, results = self.program, self.machine.results
        rows = results.branches if program.exact else self.batch.size
        # A cut of the circuit's qubits is the bond after the active sites to its left.
        bonds = np.searchsorted(program.active, np.arange(1, program.num_qubits))
        return BatchOutput(
            bits=self.machine.sampler.out if program.has_counts else None,
            probabilities=results.probabilities[:rows] if program.exact else None,
            values=results.values[:rows],
            truncation=results.truncation[:rows],
            entanglement=results.entanglement.take(bonds, axis=2),
            angles=_angles(results.angles) if program.record_angles else None,
            work=self.machine.chain.space.work,
        )


def _angles(rows: np.ndarray) -> np.ndarray:
    """(θ, φ) from the first rows (cos θ e^(iφ), sin θ e^(−iφ)) of mixings, up to their phases."""
    used = np.flatnonzero(~np.isnan(rows[..., 0]).all(axis=0))
    first, second = np.moveaxis(rows[:, : used[-1] + 1 if len(used) else 0], -1, 0)
    return np.stack([np.arctan2(abs(second), abs(first)), np.angle(first * second.conj()) / 2], -1)
