"""What dense states make of operations, where that differs from the chain."""

import functools
import weakref
from collections.abc import Iterable

import numpy as np

from qiskit_numu.frontend.operations import Gate, Noise, Operation, ProductSum
from qiskit_numu.linalg.qubits import NEGLIGIBLE, PAULIS
from qiskit_numu.methods.machine.representations import DensityOperator, PureState
from qiskit_numu.noise.forms import Channel
from qiskit_numu.unravelings.choices import DRAW_KRAUS, Choice
from qiskit_numu.unravelings.interface import NEED_A_CHAIN, Rotated, Unraveling
from qiskit_numu.unravelings.unravel import Factor, Unravelled, unravel

_WIDEST_GAP = 0.9  # bounds that leave more open are not worth a draw
_SLACK = 1e-9  # by which a bound lies under its probability, whatever the rounding

_known: weakref.WeakKeyDictionary[Channel, dict[object, Unravelled]] = weakref.WeakKeyDictionary()


def unravel_densely(channel: Channel, unraveling: str | Unraveling) -> Unravelled:
    """Like `unravel`, with lower bounds on the probabilities of fixed Kraus operators."""
    key = unraveling if isinstance(unraveling, str) or type(unraveling) is Rotated else None
    known = _known.setdefault(channel, {})
    if key not in known:
        is_replaced = key in NEED_A_CHAIN
        factors, note = unravel(channel, "numu" if is_replaced else unraveling)
        if is_replaced and any(factor.choice.rule for factor in factors):
            note = f"numu for all channels, as {unraveling} needs a matrix product state"
        bounded = tuple(Factor(operands, _with_bounds(choice)) for operands, choice in factors)
        known[key] = Unravelled(bounded, note)
    return known[key]


def _with_bounds(choice: Choice) -> Choice:
    """An operator F has at least the probability of the smallest eigenvalue of F†F."""
    if choice.code != DRAW_KRAUS or choice.rule is not None:
        return choice
    values = np.linalg.eigvalsh(choice.outcomes.conj().swapaxes(1, 2) @ choice.outcomes)
    bounds = values[:, 0] * (values[:, 0] > NEGLIGIBLE * values[:, -1])
    bounds *= (1.0 - _SLACK) / max(1.0, bounds.sum())
    gap = 1.0 - bounds.sum()
    return choice if gap > _WIDEST_GAP else choice._replace(probabilities=np.append(bounds, gap))


def widest_transfer(num_sites: int) -> int:
    """The qubits of the widest transfer matrix that saves more time than it takes to make."""
    return 3 if num_sites < 10 else 4


class DenseVector(PureState):
    """A sum of products on more than three qubits stays one."""

    def is_matrix(self, operation: Gate | ProductSum | Noise) -> bool:
        return type(operation) is Gate or len(operation.qubits) <= 3

    def unravel(self, channel: Channel) -> Unravelled:
        return unravel_densely(channel, self._rule)


class DenseOperator(DensityOperator):
    """Finds the transfer matrices of a circuit's small gates all at once."""

    def __init__(self, operations: Iterable[Operation], num_sites: int) -> None:
        super().__init__()
        self._widest = widest_transfer(num_sites)
        matrices = {id(op.matrix): op.matrix for op in operations if type(op) is Gate}.values()
        for size in (2, 4):
            if group := [m for m in matrices if not callable(m) and len(m) == size]:
                for matrix, transfer in zip(group, _transfers(np.array(group)), strict=True):
                    self._remembered[id(matrix), None] = (matrix, transfer)

    def is_matrix(self, operation: Gate | ProductSum | Noise) -> bool:
        return len(operation.qubits) <= self._widest


def _transfers(unitaries: np.ndarray) -> np.ndarray:
    count, size, _ = unitaries.shape
    doubled = unitaries[:, :, None, :, None] * unitaries.conj()[:, None, :, None, :]
    strings = _strings(size)
    return (strings.conj() @ doubled.reshape(count, size**2, -1) @ strings.T).real / size


@functools.cache
def _strings(size: int) -> np.ndarray:
    """The Pauli strings on one qubit or two, each as a row."""
    return (PAULIS if size == 2 else np.kron(PAULIS, PAULIS)).reshape(size**2, -1)
