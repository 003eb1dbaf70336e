"""Writing actions as steps, and making the finished steps into the program of one experiment.

Matrices and probabilities go into *pools*, flat arrays that the steps point into. Only the pools
hold the values of parameters, so the bindings of a sweep can share their steps.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import apply, bind
from qiskit_numu.frontend.operations import Bindable, Jump, LoweredCircuit, Match
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.qubits import permuted
from qiskit_numu.machinery.experiment import Experiment, Settings
from qiskit_numu.machinery.interface import Cost
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.codes import NONE, USER_UNRAVELING, Step
from qiskit_numu.machinery.interpreter.program import ReadDraws, Show, Terminal
from qiskit_numu.machinery.interpreter.representations import Draw, Representation
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.noise.operators import is_identity
from qiskit_numu.results.outcome import RunMetadata
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS
from qiskit_numu.unravelings.interface import Rotated, Unraveling
from qiskit_numu.unravelings.unravel import DRAW_PAULI

MAX_BRANCHING_BITS = 10  # a density operator follows every branch of up to so many random bits


class Pool:
    """Arrays laid end to end. One that is added twice is stored once."""

    def __init__(self, dtype: type) -> None:
        self._dtype, self._size = dtype, 0
        self._parts: list[np.ndarray] = [np.zeros(0, dtype)]
        self._offsets: dict[int, tuple[int, Any]] = {}
        self._unbound: list[tuple[int, Callable[[np.ndarray], np.ndarray]]] = []

    def add(self, array: Bindable, size: int = 0) -> int:
        """Add an array, and return its offset. `size` is needed if it depends on parameters."""
        known = self._offsets.get(id(array))
        if known is None:
            known = self._offsets[id(array)] = (self._size, array)
            if callable(array):
                self._unbound.append((self._size, array))
                array = np.zeros(size)
            self._parts.append(array.ravel())
            self._size += array.size
        return known[0]

    def bind(self, values: np.ndarray) -> np.ndarray:
        """The whole pool at these parameter values."""
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts, dtype=self._dtype)]
        pool = self._parts[0].copy() if self._unbound else self._parts[0]
        for offset, function in self._unbound:
            array = function(values)
            pool[offset : offset + array.size] = array.ravel()
        return pool


class Emitter:
    """The steps of one program, before its parameters are bound."""

    def __init__(self, representation: Representation, settings: Settings) -> None:
        self.representation, self._settings = representation, settings
        self._jumps: dict[int, tuple[Draw, Sequence[int]]] = {}  # by step; sites if permuted
        self._steps: list[Step] = []
        self._draws: dict[tuple[Any, ...], Step] = {}  # equal draws differ only in their site
        self.scalars, self.reals = Pool(complex if representation.dim == 2 else float), Pool(float)
        self.indices: list[int] = []
        self.host_calls: list[Any] = []
        self.unravelings: list[str] = []
        self.operator_room, self.widest_draw = 32, 0
        self.random_bits = 0  # an upper bound on log2 of the number of histories
        self.has_loops = False
        self._labels: dict[int, int] = {}

    def emit(self, step: Step) -> None:
        """Append a step."""
        self._steps.append(step)

    def map(self, matrix: Bindable, sites: Sequence[int]) -> None:
        """Apply a dense map to consecutive sites, given in the order of its operands."""
        matrix, direction = self._oriented(matrix, sites)
        site, size = min(sites), self.representation.dim ** (2 * len(sites))
        self.operator_room = max(self.operator_room, size)
        offset = self.scalars.add(matrix, size)
        self.emit(Step(codes.GATE, site, len(sites), direction, 0, NONE, offset))

    def _oriented(self, matrices: Bindable, sites: Sequence[int]) -> tuple[Bindable, int]:
        """The matrices and the `direction` with which a step acts on these sites."""
        if len(sites) <= 2:
            return matrices, -1 if sites[0] < sites[-1] else 1
        order, dim = tuple(np.argsort(sites).tolist()), self.representation.dim
        return self.representation.once(
            matrices, ("dense", order), lambda: apply(lambda m: permuted(m, order, dim), matrices)
        ), 1

    def _listed(self, sites: Sequence[int]) -> int:
        """Where `indices` lists a matrix's sites, for a state that needs such a list."""
        return 0

    def draw(self, action: Draw, sites: Sequence[int]) -> None:
        """Draw an outcome of a channel or measurement."""
        code, outcomes, probabilities, adaptive, first_row, hint = action.choice
        self.random_bits += (len(outcomes) - 1).bit_length()
        is_pauli = code == DRAW_PAULI  # such a step lists its sites, and needs no matrices
        matrices, direction = (outcomes, 1) if is_pauli else self._oriented(outcomes, sites)
        indices = 0 if is_pauli else self._listed(sites)
        where = sites if is_pauli else (direction, indices)
        key = (id(action.choice), action.bit, id(matrices), *where)
        if action.origin != NONE:
            self._jumps[len(self._steps)] = action, () if matrices is outcomes else sites
        if key in self._draws:
            self.emit(Step(code, min(sites), *self._draws[key][2:]))
            return
        scalars = 0
        if is_pauli:
            indices = self._table([*sites, *outcomes.ravel().tolist()])
        else:
            scalars = self.scalars.add(matrices)
            self.widest_draw = max(self.widest_draw, len(sites))
            self.operator_room = max(self.operator_room, outcomes.size, 8 * len(outcomes))
        reals = NONE if probabilities is None else self.reals.add(probabilities)
        angles = NONE
        if self._settings.record_angles and first_row is not None:
            angles = self.scalars.add(first_row)
        start = NONE if hint is None else self.scalars.add(hint)
        head = code, min(sites), len(sites), direction, len(outcomes), action.bit
        is_idle = not is_pauli and is_identity(outcomes[:1]) and np.angle(outcomes[0, 0, 0]) == 0
        tail = self._unraveling(adaptive), angles, start, is_idle
        self.emit(self._draws.setdefault(key, Step(*head, scalars, reals, indices, *tail)))

    def _unraveling(self, name: str | None) -> int:
        if name is None or name == "user":
            return NONE if name is None else USER_UNRAVELING
        if name not in self.unravelings:
            self.unravelings.append(name)
        return self.unravelings.index(name)

    def _table(self, numbers: Iterable[int]) -> int:
        offset = len(self.indices)
        self.indices += numbers
        return offset

    def readout_step(self, bits: Sequence[int], probabilities: np.ndarray) -> Step:
        """The step that redraws some bits."""
        reals, indices = self.reals.add(probabilities), self._table(bits)
        return Step(codes.READOUT, width=len(bits), reals=reals, indices=indices)

    def readout(self, bits: Sequence[int], probabilities: np.ndarray) -> None:
        """Redraw some bits in the middle of the circuit."""
        self.random_bits += len(bits)
        self.emit(self.readout_step(bits, probabilities))

    def classical(self, operation: ops.Operation) -> None:
        """Write an operation on bits, or one of control flow. Any other is passed over."""
        match operation:
            case ops.Label(name):
                self._labels[name] = len(self._steps)
            case ops.Jump():
                self._jump(operation)
            case ops.Readout(bits, probabilities):
                self.readout(bits, probabilities)
            case ops.Compute(function):
                self.host(function)

    def _jump(self, jump: Jump) -> None:
        """Go to a label, if the jump has no condition or its condition is met."""
        self.has_loops |= jump.label in self._labels
        condition = jump.condition or Match((), ())
        code = codes.JUMP if isinstance(condition, Match) else codes.JUMP_TABLE
        indices = self._table([*condition[0], *condition[1]])
        width, when = len(condition.bits), jump.when or jump.condition is None
        self.emit(Step(code, width=width, count=when, target=jump.label, indices=indices))

    def host(self, call: Any) -> None:
        """Return to Python for a host call; see `MachineProgram.host_calls`."""
        self.emit(Step(codes.HOST, target=len(self.host_calls)))
        self.host_calls.append(call)

    def end_draws(self) -> None:
        """Have the draws read, if they are recorded. No channel may follow."""
        if not self._settings.logs_draws or self.representation.dim == 4:
            return
        call = ReadDraws(np.full(len(self._steps), NONE), np.full(len(self._steps), NONE), {})
        for position, (draw, sites) in self._jumps.items():
            call.origins[position] = draw.origin
            call.qubits[position] = draw.qubits[0] if len(draw.qubits) == 1 else NONE
            if sites:
                call.orders[position] = np.argsort(np.argsort(sites)[::-1])[::-1]
        self.host(call)

    def finish(self, circuit: LoweredCircuit, site_of: Mapping[int, int]) -> None:
        """Make the tables `steps`, `terminal` and `index_pool`, for qubits at these sites."""
        size = len(site_of)  # stands for the site of an idle qubit
        written = sorted((site_of.get(qubit, size), bit) for qubit, bit in circuit.measurements)
        sites, bits = np.array(written, np.int64).reshape(-1, 2).T.copy()
        readouts = step_table([self.readout_step(*readout) for readout in circuit.readouts])
        self.terminal = Terminal(np.searchsorted(sites, np.arange(size + 1)), bits, readouts)
        self.index_pool = np.array(self.indices, np.int64)
        self.emit(Step(codes.END))
        self.steps = steps = step_table(self._steps)
        if self._labels:
            jumps = np.isin(steps[:, 0], (codes.JUMP, codes.JUMP_TABLE))
            targets = steps[:, Step._fields.index("target")]
            targets[jumps] = [self._labels[name] for name in targets[jumps].tolist()]


def step_table(steps: Sequence[Step]) -> np.ndarray:
    """Steps as int64 [step, field]."""
    fields = np.fromiter(itertools.chain.from_iterable(steps), np.int64)
    return fields.reshape(-1, len(Step._fields))


def program_fields(
    experiment: Experiment, method: str, emitter: Emitter, orders: Sequence[tuple[int, ...]]
) -> dict[str, Any]:
    """The fields of a `MachineProgram` except `cost`. `orders[snapshot][site]` is a qubit."""
    circuit, settings = experiment.circuit, experiment.source.settings
    representation, values = emitter.representation, experiment.values
    is_density, active = representation.dim == 4, tuple(sorted(orders[0]))
    follows_all_branches = is_density and emitter.random_bits <= MAX_BRANCHING_BITS
    follows_all_branches &= not (emitter.random_bits and (emitter.has_loops or settings.records))
    qubit_order = np.arange(circuit.num_qubits)[None].repeat(len(orders), axis=0)
    if circuit.num_qubits and orders.count(active) < len(orders):
        qubit_order[:, active] = orders
    metadata = RunMetadata(
        method=method,
        unraveling=representation.unraveling,
        substitutes=tuple(sorted(representation.substitutes)),
        num_snapshots=len(orders),
        num_observables=len(experiment.observables),
        qubit_order=qubit_order,
        deterministic=emitter.random_bits == 0,
        follows_all_branches=follows_all_branches,
        is_density=is_density,
        requests=tuple(call.request for call in emitter.host_calls if type(call) is Show),
    )
    return {
        "metadata": metadata,
        "settings": replace(settings, unraveling="none") if is_density else settings,
        "num_qubits": circuit.num_qubits,
        "num_clbits": circuit.num_clbits,
        "num_bits": circuit.num_bits,
        "has_counts": circuit.has_counts,
        "active": active,
        "global_phase": float(bind(circuit.global_phase, values)),
        "steps": emitter.steps,
        "scalars": emitter.scalars.bind(values),
        "reals": emitter.reals.bind(values),
        "indices": emitter.index_pool,
        "terminal": emitter.terminal,
        "host_calls": tuple(emitter.host_calls),
        "unravelings": tuple(emitter.unravelings),
        "operator_room": emitter.operator_room,
        "widest_draw": emitter.widest_draw,
        "branches": 2**emitter.random_bits if follows_all_branches else 0,
    }


def cost_of(
    experiment: Experiment, metadata: RunMetadata, evolution: float, shot: float, is_large: bool
) -> Cost:
    """A program's cost: `evolution`, the kernels' work for one trajectory, plus Python's."""
    settings, qubits = experiment.source.settings, metadata.qubit_order.shape[1]
    evolution += costs.RETURN_TO_PYTHON * len(metadata.requests) * qubits / 3
    unraveling = settings.unraveling
    is_users = isinstance(unraveling, Unraveling) and type(unraveling) is not Rotated
    if is_users and not (metadata.is_density or metadata.deterministic):
        evolution = max(evolution, SECOND)  # the user's code may take any time
    states = 1 if metadata.is_density else experiment.trajectories
    recorded = min(settings.entanglement_samples, states)
    record_bytes = 8 * recorded * metadata.num_snapshots * qubits * len(ENTANGLEMENT_FIELDS)
    numbers = len(settings.regions) + metadata.num_observables * ("values" in settings.record)
    record_bytes += 16 * experiment.trajectories * metadata.num_snapshots * numbers
    return Cost(evolution, shot, is_large, record_bytes)
