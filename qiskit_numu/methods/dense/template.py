"""The steps of a circuit on a dense state, before its parameters are bound.

The representations here differ from those of an MPS in two ways. Wider operations become single
matrices, and fixed Kraus operators get lower bounds on their probabilities, so that most draws need
no pass over the state (see `interpreter.kernels`).
"""

import weakref
from collections.abc import Sequence

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.operations import Gate, Noise, ProductSum
from qiskit_numu.linalg.qubits import NEGLIGIBLE
from qiskit_numu.machinery.experiment import Settings
from qiskit_numu.machinery.interpreter import codes, representations
from qiskit_numu.machinery.interpreter.codes import NONE, Step
from qiskit_numu.machinery.interpreter.emitter import Emitter
from qiskit_numu.machinery.interpreter.fusion import segments
from qiskit_numu.machinery.interpreter.program import Apply, Load, Show
from qiskit_numu.methods.dense import layout as layouts
from qiskit_numu.methods.dense.layout import DenseLayout
from qiskit_numu.noise.forms import Channel
from qiskit_numu.unravelings.interface import NEED_AN_MPS, Rotated, Unraveling
from qiskit_numu.unravelings.unravel import (
    DRAW_KRAUS,
    DRAW_PAULI,
    Choice,
    Factor,
    Unravelled,
    unravel,
)

_WIDEST_GAP = 0.9  # lower bounds that leave a larger share of the probability are not worth a draw
_SLACK = 1e-9  # by which a bound lies under its probability, whatever the rounding

_known: weakref.WeakKeyDictionary[Channel, dict[object, Unravelled]] = weakref.WeakKeyDictionary()


def unravel_densely(channel: Channel, unraveling: str | Unraveling) -> Unravelled:
    """Like `unravel`, with lower bounds on the probabilities of fixed Kraus operators."""
    key = unraveling if isinstance(unraveling, str) or type(unraveling) is Rotated else None
    known = _known.setdefault(channel, {})
    if key not in known:
        is_replaced = key in NEED_AN_MPS
        factors, note = unravel(channel, "numu" if is_replaced else unraveling)
        if is_replaced and any(factor.choice.adaptive for factor in factors):
            note = f"numu for all channels, as {unraveling} needs a matrix product state"
        bounded = tuple(Factor(operands, _with_bounds(choice)) for operands, choice in factors)
        known[key] = Unravelled(bounded, note)
    return known[key]


def _with_bounds(choice: Choice) -> Choice:
    """An operator F has at least the probability of the smallest eigenvalue of F†F."""
    if choice.code != DRAW_KRAUS or choice.adaptive is not None:
        return choice
    values = np.linalg.eigvalsh(choice.outcomes.conj().swapaxes(1, 2) @ choice.outcomes)
    bounds = values[:, 0] * (values[:, 0] > NEGLIGIBLE * values[:, -1])
    bounds *= (1.0 - _SLACK) / max(1.0, bounds.sum())
    gap = 1.0 - bounds.sum()
    return choice if gap > _WIDEST_GAP else choice._replace(probabilities=np.append(bounds, gap))


def widest_transfer(num_sites: int) -> int:
    """The qubits of the widest transfer matrix that saves more time than it takes to make."""
    return 3 if num_sites < 10 else 4


class DenseVector(representations.PureState):
    """A state vector. Only a `ProductSum` on more than five qubits is left to NumPy."""

    def is_matrix(self, operation: Gate | ProductSum | Noise) -> bool:
        return type(operation) is Gate or len(operation.qubits) <= 5

    def unravel(self, channel: Channel) -> Unravelled:
        return unravel_densely(channel, self._requested)


class DenseOperator(representations.DensityOperator):
    """A dense density operator."""

    def __init__(self, num_sites: int) -> None:
        super().__init__()
        self._widest = widest_transfer(num_sites)

    def is_matrix(self, operation: Gate | ProductSum | Noise) -> bool:
        return len(operation.qubits) <= self._widest


def suits_all_values(circuit: ops.LoweredCircuit) -> bool:
    """Whether one template serves all parameter values. A wide parametric gate rules that out."""
    gates = (op for op in circuit.body if isinstance(op, ops.Gate | ops.ProductSum))
    return not any(callable(op[1]) and len(op[0]) > 3 for op in gates)


class DenseTemplate(Emitter):
    """The steps of a whole circuit, which the constructor writes.

    Attributes:
        site_of: the site of each active qubit.
        widest: the most sites that a matrix acts on.
        needs_reduced_states: whether a draw may need the reduced state of its sites.
    """

    def __init__(
        self,
        circuit: ops.LoweredCircuit,
        representation: representations.Representation,
        settings: Settings,
        layout: DenseLayout,
    ) -> None:
        super().__init__(representation, settings)
        self._layout, self._has_layers = layout, settings.snapshots == "layers"
        self.site_of = {qubit: site for site, qubit in enumerate(circuit.active)}
        self.num_snapshots, self.widest, self.needs_reduced_states = 0, 0, False
        self._lists: dict[Sequence[int], int] = {}
        self._places: dict[tuple[int, ...], tuple[int, ...]] = {}
        self._write(circuit.body)
        self._snapshot()
        if circuit.has_counts:
            self._write(circuit.measurement_noise)
        self.end_draws()
        if circuit.has_counts:
            self.emit(Step(codes.SAMPLE))
        self.finish(circuit, self.site_of)

    def _write(self, operations: Sequence[ops.Operation]) -> None:
        for part in segments(operations, self.representation, multiply=False):
            if not isinstance(part, list):
                self._write_fence(part)
                continue
            for fused in part:
                for action in fused.actions:
                    self._write_action(action)

    def _write_action(self, action: representations.Action) -> None:
        sites = self._places.get(action.qubits)
        if sites is None:
            sites = self._places[action.qubits] = (*map(self.site_of.__getitem__, action.qubits),)
        if type(action) is representations.Map:
            self.map(action.matrix, sites)
        elif type(action) is representations.Draw:
            self.needs_reduced_states |= action.choice.code == DRAW_KRAUS
            if len(sites) > self.widest and action.choice.code != DRAW_PAULI:
                self.widest = len(sites)
            self.draw(action, sites)
        elif type(action) is representations.ReadoutDraw:
            self.readout((action.bit,), action.probabilities)
        elif type(action) is representations.Wide:
            self._flush_and_call(Apply(action.operation._replace(qubits=sites)))

    def map(self, matrix: ops.Bindable, sites: Sequence[int]) -> None:
        """Apply a dense map to any sites."""
        width, listed = len(sites), self._listed(sites)
        self.widest = max(self.widest, width)
        offset = self.scalars.add(matrix, self.representation.dim ** (2 * width))
        self.emit(Step(codes.GATE, sites[0], width, 1, 0, NONE, offset, 0, listed))

    def _oriented(self, matrices: ops.Bindable, sites: Sequence[int]) -> tuple[ops.Bindable, int]:
        return matrices, 1

    def _listed(self, sites: Sequence[int]) -> int:
        if sites not in self._lists:
            self._lists[sites] = self._table(sites)
        return self._lists[sites]

    def _write_fence(self, fence: ops.Operation) -> None:
        match fence:
            case ops.LayerEnd() if self._has_layers:
                self._snapshot()
            case ops.Inspect(request):
                self._flush_and_call(Show(request, tuple(self.site_of)))
            case ops.SetState(tensors):
                self.host(Load(tensors, 0.0))
            case _:
                self.classical(fence)

    def _flush_and_call(self, call: Show | Apply) -> None:
        self.emit(Step(layouts.FLUSH))
        self.host(call)

    def _snapshot(self) -> None:
        self.emit(Step(codes.SNAPSHOT, target=self.num_snapshots))
        self.num_snapshots += 1
