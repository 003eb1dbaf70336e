"""Running a batch: call the interpreter, do what it asks for, and call it again.

The interpreter returns to have memory allocated, to report progress, for a host call such as a
save, and for the mixing of a user's unraveling. A *trial* is the same run, stopped at a limit of
work, from which the planner learns the cost of the whole batch.
"""

import functools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, cast

import numpy as np

from qiskit_numu.jit import kernels
from qiskit_numu.jit.structs import Struct
from qiskit_numu.linalg import blas, costs
from qiskit_numu.linalg.workspace import with_headroom
from qiskit_numu.machinery.interface import Monitor, Overrun, Peak, Trial
from qiskit_numu.machinery.interpreter.assembly import common_parts, fixed_bytes
from qiskit_numu.machinery.interpreter.draws import DrawReader
from qiskit_numu.machinery.interpreter.program import (
    ENDLESS_LOOP,
    Apply,
    Load,
    MachineProgram,
    ReadDraws,
    Show,
)
from qiskit_numu.machinery.interpreter.structs import Machine
from qiskit_numu.results.saves import SaveCollector, Value, Visit
from qiskit_numu.results.tally import Batch, Tally
from qiskit_numu.threads.stopping import Limits, within
from qiskit_numu.unravelings.interface import Unraveling, checked_mixing
from qiskit_numu.unravelings.mixer import AnyMachine, Mixer
from qiskit_numu.unravelings.numu import mix_numu
from qiskit_numu.unravelings.quantities import entanglement_fields
from qiskit_numu.unravelings.wootters import mix_wootters

_REPORT_WORK = 4e7  # nanoseconds of counted work between reports
_REPORT_SECONDS = 0.05
_TRIAL_REPORTS = 16
_FAILURES = {
    kernels.NO_CONVERGENCE: (
        "A tensor could not be decomposed by any LAPACK driver. Check the circuit for huge or "
        "non-finite numbers, or change truncation_threshold."
    ),
    kernels.ENDLESS: ENDLESS_LOOP,
    kernels.NO_TRACE: (
        "Truncation left the density operator without a trace. Raise max_bond_dimension or "
        "lower truncation_threshold."
    ),
}


def extrapolated(progress: list[tuple[float, float]], size: int) -> Trial:
    """Estimate the cost of a batch of `size` trajectories from its beginning.

    For each report, `progress` has the trajectories done, as a fractional count, and the work. The
    lower estimate keeps the latest cost per trajectory. The upper one lets that cost go on growing
    exponentially, as it did between the early and the late reports.
    """
    done, cost = np.transpose([(0.0, 0.0), *progress])
    spent = float(cost[-1])
    early, middle, late = np.interp(spent * np.array([1 / 8, 1 / 2, 1]), cost, done) / size
    if not early < middle < late:  # the run is in a loop, or in one long step
        return Trial(spent, 2 * spent, math.inf)
    before, rate, rest = 3 / 8 * spent / (middle - early), spent / 2 / (late - middle), 1 - late
    growth = min(max(math.log(rate / before) * 2 / (late - early) * rest, 1e-6), 300.0)
    least = max(spent + min(rate, 2 * spent / late) * rest, 1.1 * spent)
    return Trial(spent, least, max(least, spent + rate * rest * math.expm1(growth) / growth))


class Runner(ABC):
    """Runs one batch. A subclass holds one kind of state.

    Attributes:
        machine_class: the subclass of `Machine` that has the state's fields.
        interpreter: a plain function of such a machine that calls `interpret`.
        adaptive_unravelings: by name, each one's entry and the class of machine that it takes.
    """

    machine_class: ClassVar[type[Machine]]
    interpreter: ClassVar[Callable[..., int]]
    adaptive_unravelings: ClassVar[dict[str, tuple[Callable[..., int], type[Struct]]]] = {
        "numu": (mix_numu, AnyMachine),
        "wootters": (mix_wootters, AnyMachine),
    }

    def __init__(self, program: MachineProgram, batch: Batch, monitor: Monitor) -> None:
        self.program, self.batch, self.monitor = program, batch, monitor
        self.blas = blas.ThreadLimit(1)
        self._kernel, self._addresses = self.load_kernels(program)
        self._limit, self._reported = batch.limit, time.monotonic()
        self._report_work = min(_REPORT_WORK, batch.limit / _TRIAL_REPORTS)
        self._progress: list[tuple[float, float]] = []
        self._held = {"fixed": 0}
        self._saves = SaveCollector() if program.metadata.requests else None
        self._draws = DrawReader(program, batch) if program.settings.logs_draws else None

    @classmethod
    def load_kernels(cls, program: MachineProgram) -> tuple[Callable[..., int], np.ndarray]:
        """Compile or load the interpreter, and the program's adaptive unravelings."""
        adaptive = [cls.adaptive_unravelings[name] for name in program.unravelings]
        mixer = Mixer.numba_type()
        entries = [kernels.entry(mix, mixer, kind.numba_type()) for mix, kind in adaptive]
        interpreter = kernels.entry(cls.interpreter, cls.machine_class.numba_type(program.scalar))
        return interpreter.call, np.array([each.address for each in entries], np.int64)

    @abstractmethod
    def assemble(self, parts: dict[str, Any]) -> Machine:
        """Make the machine, from the fields that every machine has."""

    @abstractmethod
    def load_state(self, load: Load | None) -> None:
        """Replace the state by the one given, or by |0…0⟩."""

    @abstractmethod
    def grow_state(self) -> None:
        """Give the state's kernels the room that they have asked for, if any."""

    @abstractmethod
    def evaluate(self, show: Show) -> Value:
        """The value of a save."""

    @abstractmethod
    def explain(self, shortage: str) -> str:
        """A message on a shortage of memory that says where the run was, and what helps."""

    def apply(self, call: Apply) -> None:
        """Change the state in Python, for a kind of state whose programs ask for that."""
        raise NotImplementedError

    def peak(self) -> Peak | None:
        """What the progress bar shows."""
        return None

    def reserve(self, name: str, size: int) -> None:
        """Ask the monitor before the part of the memory with this name grows to so many bytes."""
        self._held[name] = size
        self.monitor.reserve(sum(self._held.values()))

    def poll(self) -> None:
        """Report if that is due by the clock, as the work that Python does is not all counted."""
        if time.monotonic() > self._reported + _REPORT_SECONDS:
            self.report()

    def foresee(self, work: float) -> None:
        """End a trial before a step that would take it far beyond its limit."""
        if self.monitor.is_trial and work > self._limit / 2:
            self._progress.append((self._done, self.machine.meter.work))
            spent, least, most, *_ = extrapolated(self._progress, self.batch.size)
            raise Overrun(Trial(spent, max(least, spent + work), max(most, spent + work)))

    def note_negative(self, size: float) -> None:
        """Note a negative probability that a save found in the state."""
        self.machine.totals.negative = max(self.machine.totals.negative, size)

    def close(self) -> None:
        """Free the state at once. Callbacks tie it into a cycle, which Python collects late."""
        vars(self).clear()

    def run(self) -> Tally:
        """Take the batch from start to end."""
        self.evolve()
        self.monitor.report(self.batch.size, self.peak())
        return self.tally()

    def prepare_machine(self) -> None:
        """Make `machine`."""
        self.reserve("fixed", fixed_bytes(self.program, self.batch))
        parts = common_parts(self.program, self.batch) | {"unravelings": self._addresses}
        self.machine = self.assemble(parts)
        self.machine.meter.deadline = min(self._report_work, self._limit)

    def evolve(self) -> None:
        """Take every trajectory to its end, and leave the results in `machine`."""
        program, size = self.program, self.batch.size
        together = size if self.batch.share or program.metadata.is_sampling_free else 1
        try:
            self.prepare_machine()
            with self.blas, within(Limits(self.poll, functools.partial(self.reserve, "python"))):
                for first in range(0, size, together):
                    self._evolve(first, first + together)
        except MemoryError as error:
            is_limit = "max_memory_mb" in str(error)
            shortage = str(error) if is_limit else f"the system ran out of memory ({error!r})."
            raise MemoryError(self.explain(shortage)) from None

    def _evolve(self, first: int, last: int) -> None:
        """Run trajectories `first` to `last`, which start as one group, to their ends."""
        histories, totals = self.machine.histories, self.machine.totals
        histories.groups.raw[0] = histories.bits[0] = totals.raw[0] = 0
        histories.groups.first, histories.groups.last = first, last
        histories.groups.probability = totals.fidelity_estimate = totals.cap_fidelity = 1.0
        self.load_state(None)
        while (reason := self.resume()) != kernels.DONE:
            if reason in _FAILURES:
                raise RuntimeError(_FAILURES[reason])
            self._ANSWERS[reason](self)
            self.poll()

    def resume(self) -> int:
        """Let the interpreter go on, and return the status that it stops with."""
        return self._kernel(self.machine.address)

    def _grow(self) -> None:
        """Enlarge whichever buffers a kernel has asked for with GROW."""
        machine, histories = self.machine, self.machine.histories
        if histories.stack_wanted > len(histories.stack):
            size = with_headroom(max(histories.stack_wanted // 16, 1024)) * 16
            self.reserve("stack", size)
            stack = np.empty(size, np.uint8)
            stack[: histories.stack_used] = histories.stack[: histories.stack_used]
            histories.stack = stack
        if machine.log.wanted > len(entries := machine.log.entries):
            size = with_headroom(machine.log.wanted)
            self.reserve("log", size * entries.itemsize)
            machine.log.entries = np.pad(entries, (0, size - len(entries)))
        self.grow_state()

    @property
    def _done(self) -> float:
        """How many trajectories are done, with a fraction for those under way."""
        machine, group = self.machine, self.machine.histories.groups
        evolved = (group.last - group.first) * group.position / len(self.program.steps)
        return machine.results.finished + (machine.shots.member or evolved)

    def report(self) -> None:
        """Tell the monitor how far the batch has come."""
        machine, meter, done = self.machine, self.machine.meter, self._done
        if not self.monitor.is_trial and (machine.shots.member or machine.results.finished):
            self._limit = math.inf  # outside a trial, the limit holds only for the first evolution
        if meter.work >= meter.deadline:  # otherwise `poll` has asked for this report
            if self._limit < math.inf:
                self._progress.append((done, meter.work))
            if meter.work >= self._limit:
                raise Overrun(extrapolated(self._progress, self.batch.size))
            meter.deadline = min(meter.work + self._report_work, self._limit)
        self.monitor.report(done, self.peak())
        self._reported = time.monotonic()

    def _call_host(self) -> None:
        group = self.machine.histories.groups
        call = self.program.host_calls[self.machine.steps[group.position].target]
        if isinstance(call, Show):
            if self._saves is not None:  # a run that is only compared with has none
                self._saves.add(call.request, self._visit(), lambda: self.evaluate(call))
                self.reserve("saves", self._saves.listed_bytes)
        elif isinstance(call, ReadDraws):
            if self._draws is not None:
                self._draws.read(self.machine, call)
                self.reserve("jumps", self._draws.nbytes)
        elif isinstance(call, Load):
            self.load_state(call)
        elif isinstance(call, Apply):
            self.apply(call)
        else:
            call(self.machine.histories.bits[0])
        self.machine.meter.work += costs.RETURN_TO_PYTHON
        group.position += 1

    @abstractmethod
    def schmidt_weights(self) -> Iterable[np.ndarray]:
        """The squared Schmidt values of every bond and of the two ends, largest first."""

    def _record_entanglement(self) -> None:
        machine, tolerance = self.machine, self.program.settings.schmidt_tolerance
        group, totals = machine.histories.groups, machine.totals
        fields = np.array([entanglement_fields(each, tolerance) for each in self.schmidt_weights()])
        machine.readings.entanglement[machine.steps[group.position].target] = fields
        totals.max_bond_dimension = max(totals.max_bond_dimension, int(fields[:, 3].max()))
        group.position += 1

    def _visit(self) -> Visit:
        histories, group = self.machine.histories, self.machine.histories.groups
        clbits = np.packbits(histories.bits[0, : self.program.num_clbits], bitorder="little")
        return Visit(
            trajectories=np.sort(histories.members[group.first : group.last]) + self.batch.first,
            clbits=int.from_bytes(clbits.tobytes(), "little"),
            probability=group.probability if self.program.metadata.follows_all_branches else None,
        )

    def _ask_user(self) -> None:
        """Have the user's `Unraveling` mix the operators of the present step."""
        mixer = self.machine.mixer
        count, dim = mixer.count, mixer.dim
        kraus = mixer.operators[: count * dim * dim].reshape(count, dim, dim).copy()
        rho = mixer.rho[: dim * dim].reshape(dim, dim).copy()
        mixing = checked_mixing(cast(Unraveling, self.program.settings.unraveling), kraus, rho)
        mixed = (mixing @ kraus.reshape(count, -1)).ravel()
        if len(mixed) > len(mixer.operators):
            mixer.resize(len(mixed), complex)
            mixer.rho[: rho.size] = rho.ravel()
        mixer.operators[: len(mixed)] = mixed
        mixer.mixing[:2] = mixing[0] if mixing.shape == (2, 2) else np.nan
        mixer.count, mixer.answered = len(mixing), 1
        self.machine.meter.work += costs.RETURN_TO_PYTHON

    _ANSWERS: ClassVar[dict[int, Callable[[Any], None]]] = {
        kernels.GROW: _grow,
        kernels.PAUSE: report,
        kernels.CALL_HOST: _call_host,
        kernels.ASK_USER: _ask_user,
        kernels.RECORD_ENTANGLEMENT: _record_entanglement,
    }

    def tally(self) -> Tally:
        """Summarise the finished batch."""
        program, metadata, results = self.program, self.program.metadata, self.machine.results
        rows = results.branches if metadata.follows_all_branches else self.batch.size
        tally = Tally.of(
            self.batch,
            results.values[: 1 if metadata.deterministic else rows],
            results.truncation[:rows],
            self.machine.shots.out if program.has_counts else None,
            results.probabilities[:rows] if metadata.follows_all_branches else None,
        )
        tally.saves, tally.work = self._saves, self.machine.meter.work
        if results.recorded:
            # A cut of the circuit's qubits is the bond after the active sites to its left.
            bonds = np.searchsorted(program.active, np.arange(1, program.num_qubits))
            tally.record("entanglement", results.entanglement.take(bonds, axis=2))
        if "values" in program.settings.record:
            tally.record_values(results.values[:rows])
        if self._draws is not None:
            self._draws.add_to(tally)
        return tally
