"""The average of a boxed circuit over all its randomisations, as one circuit with channels.

A qubit is *twirled* from a dressing that adds random Paulis to the one that undoes them. Noise
there becomes a Pauli channel (see `twirls.py`). Elsewhere it stays as the model has it.

Each error is twirled by itself, which is right to first order. On hardware, the errors between two
dressings, and those of the dressings, meet the same random Paulis. So a product of the off-diagonal
parts of two errors can survive the average. `TwirlingBias` estimates what is left out that way.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.circuit import BoxOp, CircuitInstruction, Parameter, QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import PTM

from qiskit_numu.frontend.timing import Instructions
from qiskit_numu.noise.convert import sized_channels
from qiskit_numu.noise.forms import PauliMixture, Placed
from qiskit_numu.noise.placement import NoisePlacer, PlacedNoise
from qiskit_numu.runtime import twirls
from qiskit_numu.runtime.boxing import PLACEHOLDER, Dressing, Marks
from qiskit_numu.runtime.twirls import NEGLIGIBLE_ENTRY, ErrorTransfer, PauliMap, Qubits
from qiskit_numu.threads.stopping import stoppable

_ONES = np.ones(4)
_DEPHASING = PauliMap(np.array([1.0, 0, 0, 1]))  # a measurement that nothing reads
# Entries 1, 2 and 3 rotate X, Y and Z into Z. Entry 0, for a qubit that is not read, does nothing.
_TO_Z = np.array([np.eye(2) * 2**0.5, [[1, 1], [1, -1]], [[1, -1j], [1, 1j]], np.eye(2) * 2**0.5])
_TO_Z /= 2**0.5
# The entries of a transfer matrix that survive a twirl by the Paulis that commute with ZZ: those
# between two strings that are equal, or differ by a factor ZZ.
_UNDER_RZZ = np.isin(np.arange(16)[:, None] ^ np.arange(16), (0, 15))

# Gives the Pauli maps that the options add in a box, each with its places among the box's qubits.
Injector = Callable[[BoxOp], list[tuple[Qubits, PauliMap]]]


class TwirlingBias:
    """Adds up, along each qubit, the products of errors that meet the same random Paulis.

    The factors are the `shift` and the `rotation` of each `ErrorTransfer`. The product of two
    shifts of one qubit is 0, and a dressing's shift does not combine with the errors before it.
    """

    def __init__(self, width: int) -> None:
        self._totals = [0.0] * width
        self._sums = [(0.0, 0.0)] * width  # of the shifts and rotations since the last dressing
        self._cones = [frozenset([qubit]) for qubit in range(width)]

    def add(self, error: ErrorTransfer, qubits: Qubits) -> None:
        """Count an error that was twirled."""
        for qubit in qubits:
            shift, rotation = self._sums[qubit]
            self._totals[qubit] += error.rotation * (shift + rotation) + error.shift * rotation
            self._sums[qubit] = shift + error.shift, rotation + error.rotation

    def dress(self, errors: list[ErrorTransfer], qubit: int, is_one_sided: bool) -> None:
        """Count a dressing. With random Paulis on one side only, a rotation can survive alone."""
        shift = rotation = 0.0
        for error in errors:
            shift, rotation = shift + error.shift, rotation + error.rotation
        before = sum(self._sums[qubit])
        self._totals[qubit] += rotation * (before + shift + rotation / 2 + is_one_sided)
        self._sums[qubit] = shift, rotation

    def join(self, qubits: Qubits) -> None:
        """Count a gate, which brings its qubits into each other's light cones."""
        cone = frozenset[int]().union(*(self._cones[qubit] for qubit in qubits))
        for qubit in qubits:
            self._cones[qubit] = cone

    def of(self, qubits: Iterable[int]) -> float:
        """Return the estimated error of a Pauli string on some qubits, from its light cone."""
        cone = frozenset[int]().union(*(self._cones[qubit] for qubit in qubits))
        return min(2.0, sum(self._totals[qubit] for qubit in sorted(cone)))


@dataclass
class _IdlePeriod:
    """Delays and one-qubit Cliffords. `error` acts before `gates`, whose product is `ideal`.

    They are twirled as a whole, so that the pulses of decoupling can echo an error away.
    """

    gates: list[Any] = field(default_factory=list)
    ideal: np.ndarray = field(default_factory=lambda: np.eye(4))
    error: np.ndarray = field(default_factory=lambda: np.eye(4))


class TwirlingLimit:
    """The averaged circuit, built in one pass. Z on a qubit at its end gives that qubit's readout.

    Args:
        flat, marks: the circuit as `boxing.opened` returns it.
        points: the values of the parameters at each binding.
        bases: [basis, qubit], the letters to measure in, or 0 for a qubit that is never read.

    Attributes:
        bias: estimates the error of twirling each error by itself.
    """

    def __init__(
        self,
        flat: QuantumCircuit,
        marks: Marks,
        placer: NoisePlacer,
        inject: Injector,
        points: list[dict[Parameter, float]],
        bases: np.ndarray,
    ) -> None:
        self._placer, self._inject, self._points, self._bases = placer, inject, points, bases
        self._name, self._width = flat.name, flat.num_qubits
        self.bias = TwirlingBias(self._width)
        self._steps: list[tuple[Any, Qubits]] = []
        self._angles: dict[Parameter, np.ndarray] = {}  # of dressings, each [basis, binding]
        self._twirled: set[int] = set()
        self._noise = [tuple(twirls.dressing_noise(placer, q)) for q in range(self._width)]
        # Pending on each qubit, and not yet among the steps: a Pauli channel, then an idle period.
        self._fidelities, self._idling = [_ONES] * self._width, dict[int, _IdlePeriod]()
        # The Pauli maps of the present layer, by the qubits whose noise can be merged into them.
        self._mergeable: dict[frozenset[int], tuple[PauliMap, Qubits]] = {}
        self._is_last, self._finished = False, set[int]()
        index = {qubit: k for k, qubit in enumerate(flat.qubits)}
        for instruction in stoppable(flat.data):
            qubits = tuple([index[qubit] for qubit in instruction.qubits])
            if instruction.name == "barrier":
                self._barrier(marks.get(instruction.label, []), qubits)
            elif instruction.label != PLACEHOLDER:
                self._instruction(instruction, qubits)
        self._finish()

    @property
    def is_physical(self) -> bool:
        """Whether all of its maps are channels."""
        maps = (step for step, _ in self._steps if isinstance(step, PauliMap))
        distinct = {each.fidelities.tobytes(): each for each in maps}.values()
        return all(each.weights()[1].min() > -NEGLIGIBLE_ENTRY for each in distinct)

    def circuit(self, level: int) -> QuantumCircuit:
        """Return the circuit, with each Pauli map made a channel at a depolarizing level."""
        circuit = QuantumCircuit(self._width, name=self._name)
        bits = circuit.qubits
        for step, qubits in stoppable(self._steps):
            operation = step.channel(level) if isinstance(step, PauliMap) else step
            circuit._append(CircuitInstruction(operation, [bits[qubit] for qubit in qubits]))
        return circuit

    def values(self, circuit: QuantumCircuit, basis: int, bindings: list[int]) -> np.ndarray:
        """Return the values [binding, parameter] of the parameters of `circuit`."""
        columns: list[Any] = [
            self._angles[each][basis, bindings]
            if each in self._angles
            else [self._points[binding][each] for binding in bindings]
            for each in circuit.parameters
        ]
        return np.reshape(columns, (-1, len(bindings))).T

    def _barrier(self, mark: Any, qubits: Qubits) -> None:
        if isinstance(mark, Dressing):
            self._is_last, self._mergeable = mark.is_last, {}
            for qubit in qubits:
                self._dress(qubit, mark.runs.get(qubit, []), mark.twirls)
        elif isinstance(mark, BoxOp):
            ascending = sorted(qubits)
            for each in mark.annotations:
                if each.namespace == "samplomatic.inject_noise":
                    self._channels(self._placer.box(each.ref, qubits))
            for places, noise in self._inject(mark):
                self._pauli_map(noise, tuple([ascending[k] for k in places]))
        else:
            self._mergeable = {}
            self._channels(mark)

    def _dress(self, qubit: int, run: Instructions, adds: bool) -> None:
        if run and not any(self._noise[qubit]):  # noiseless dressing: the gates keep their noise
            for gate in run:
                self._instruction(gate, (qubit,))
            run = []
        self._end_idle(qubit)
        undoes, angles = qubit in self._twirled, self._dressing_angles(qubit, run)
        steps, fidelities, errors = twirls.dressed(angles, self._noise[qubit], undoes, adds)
        for step in steps:
            self._write(step, (qubit,))
        self._fidelities[qubit] = self._fidelities[qubit] * fidelities
        self.bias.dress(errors, qubit, undoes != adds)
        (self._twirled.add if adds else self._twirled.discard)(qubit)

    def _dressing_angles(self, qubit: int, run: Instructions) -> tuple[Any, ...]:
        """Return numbers, or new parameters if the angles depend on the basis or the binding."""
        if not (run or self._is_last):
            return twirls.IDLE_ANGLES
        unitaries = twirls.unitaries_of(run, self._points)[None]
        if self._is_last:
            unitaries = _TO_Z[self._bases[:, qubit], None] @ unitaries
        angles = twirls.angles_of(unitaries)
        if (angles == angles[0, 0]).all():
            return tuple(angles[0, 0].tolist())
        parameters = [Parameter(f"_dressing_{len(self._angles) + k}") for k in range(3)]
        table = np.broadcast_to(angles, (len(self._bases), len(self._points), 3))
        self._angles.update(zip(parameters, np.moveaxis(table, 2, 0), strict=True))
        return tuple(parameters)

    def _instruction(self, instruction: CircuitInstruction, qubits: Qubits) -> None:
        name = instruction.name
        if not qubits or qubits[0] in self._finished:
            return
        if name.startswith("measure"):
            self._measure(qubits[0], name)
            return
        parts = tuple(self._placer.after(instruction, qubits))
        if name.startswith("reset") or not self._twirled.issuperset(qubits):
            if name != "delay":
                self._write(instruction.operation, qubits)
            if parts:
                self._write(twirls.as_instruction(parts, qubits), qubits)
        elif len(qubits) == 2:
            self._twirled_gate(instruction.operation, twirls.transfer_of(parts, qubits), qubits)
        elif name != "delay" and not twirls.is_clifford(instruction.operation):
            self._write(instruction.operation, qubits)
            self._channels(parts)
        else:
            self._idle(qubits[0], None if name == "delay" else instruction.operation, parts)
        if len(qubits) > 1:
            self.bias.join(qubits)

    def _measure(self, qubit: int, name: str) -> None:
        self._channels(self._placer.before_measure((qubit,), name))
        if self._is_last:
            self._finished.add(qubit)
        else:
            self._write(_DEPHASING, (qubit,))
            self._twirled.discard(qubit)

    def _twirled_gate(self, gate: Any, error: ErrorTransfer, qubits: Qubits) -> None:
        """Add a gate. Pending Pauli channels pass through a Clifford, and join its noise."""
        self.bias.add(error, qubits)
        if not twirls.is_clifford(gate):
            assert isinstance(gate, RZZGate)
            self._write(gate, qubits)
            self._write(PlacedNoise(*sized_channels(PTM(error.matrix * _UNDER_RZZ))), qubits)
            return
        low, high = (self._take_fidelities(qubit) for qubit in qubits)
        moved = np.rint(abs(twirls.gate_transfer(gate))) @ np.outer(high, low).ravel()
        noise = PauliMap(error.matrix.diagonal() * moved)
        self._steps += [(gate, qubits), (noise, qubits)]
        for support in (qubits, qubits[:1], qubits[1:]):
            self._mergeable[frozenset(support)] = noise, qubits

    def _idle(self, qubit: int, gate: Any, parts: tuple[Placed, ...]) -> None:
        period = self._idling.get(qubit) or self._idling.setdefault(qubit, _IdlePeriod())
        if gate is not None:
            period.gates.append(gate)
            period.ideal = twirls.gate_transfer(gate) @ period.ideal
        if parts:
            noise = twirls.transfer_of(parts, (qubit,)).matrix
            period.error = period.ideal.T @ noise @ period.ideal @ period.error

    def _channels(self, parts: Sequence[Placed]) -> None:
        """Place channels that belong to no gate."""
        for part in parts:
            channel, qubits = part
            is_pauli = isinstance(channel, PauliMixture)
            if not self._twirled.issuperset(qubits) or (is_pauli and len(qubits) > 2):
                self._write(twirls.as_instruction((part,), qubits), qubits)
            elif len(qubits) == 1 and frozenset(qubits) not in self._mergeable:
                self._idle(qubits[0], None, (part,))
            else:
                error = twirls.transfer_of((part,), qubits)
                self.bias.add(error, qubits)
                self._pauli_map(PauliMap(error.matrix.diagonal()), qubits)

    def _pauli_map(self, noise: PauliMap, qubits: Qubits) -> None:
        """Merge a map with the layer's other noise on its qubits, so that PEC can cancel that."""
        if not noise.generator and (known := self._mergeable.get(frozenset(qubits))):
            merged, wider = known
            merged.fidelities = merged.fidelities * twirls.spread(noise.fidelities, qubits, wider)
        elif len(qubits) == 1:
            self._fidelities[qubits[0]] = self._take_fidelities(qubits[0]) * noise.fidelities
        else:
            self._write(noise := PauliMap(noise.fidelities, noise.generator), qubits)
            if not noise.generator:
                self._mergeable[frozenset(qubits)] = noise, qubits

    def _end_idle(self, qubit: int) -> None:
        if (period := self._idling.pop(qubit, None)) is not None:
            self.bias.add(ErrorTransfer.of(period.error), (qubit,))
            self._fidelities[qubit] = self._fidelities[qubit] * period.error.diagonal()
            for gate in period.gates if period.ideal.trace() < 4 - 1e-14 else ():
                self._write(gate, (qubit,))

    def _take_fidelities(self, qubit: int) -> np.ndarray:
        self._end_idle(qubit)
        taken, self._fidelities[qubit] = self._fidelities[qubit], _ONES
        return taken

    def _write(self, step: Any, qubits: Qubits) -> None:
        """Append a step, after whatever is pending on its qubits."""
        for qubit in qubits:
            if (fidelities := self._take_fidelities(qubit)) is not _ONES:
                self._steps.append((PauliMap(fidelities), (qubit,)))
        self._steps.append((step, qubits))

    def _finish(self) -> None:
        """Add the readout errors, and whatever is still pending."""
        read = set(np.flatnonzero(self._bases.any(axis=0)).tolist())
        measured = range(self._width) if self._placer.has_joint_readout else sorted(read)
        self._channels(twirls.readout_channels(self._placer, measured))
        for qubit in measured:
            self._write(PauliMap(self._take_fidelities(qubit)), (qubit,))
