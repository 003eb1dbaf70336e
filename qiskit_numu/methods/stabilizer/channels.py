"""Recognises the channels that keep a stabilizer state one. None is ever approximated."""

import functools
import itertools
import weakref
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from qiskit_numu.linalg.qubits import PAULIS, transfer_matrix
from qiskit_numu.methods.stabilizer import cliffords
from qiskit_numu.methods.stabilizer.cliffords import TOLERANCE, Clifford
from qiskit_numu.noise.forms import Channel, KrausChannel, PauliMixture

_MAX_TRANSFER_QUBITS = 5
_MAX_RESET_QUBITS = 2
_NEVER = 1e-15  # a computed probability below this is rounding
_COMMUTES = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])


class Mixture(NamedTuple):
    """Clifford gates and resets, drawn with fixed probabilities.

    Attributes:
        templates: the branches that do something, each as in `Clifford`.
        cumulative: the running sum of their probabilities. The rest is that of doing nothing.
    """

    templates: tuple[str, ...]
    cumulative: tuple[float, ...]


Action = Clifford | PauliMixture | Mixture
_known = weakref.WeakKeyDictionary[KrausChannel, Action | None]()


def from_channel(channel: Channel) -> Action | None:
    """What Stim can do that equals a channel, or None if there is nothing."""
    if isinstance(channel, PauliMixture):
        return channel
    if channel not in _known:
        _known[channel] = _from_kraus(channel.operators, channel.num_qubits)
    return _known[channel]


def pauli_template(channel: PauliMixture) -> str:
    """Lines for Stim that draw one of a mixture's strings, with {k} for its k-th qubit."""
    width = channel.num_qubits
    if width <= 2:
        numbers = channel.paulis @ 4 ** np.arange(width)[::-1]  # Stim's first qubit is the highest
        chances = np.bincount(numbers, channel.probabilities, 4**width)[1:].clip(max=1).tolist()
        targets = cliffords.operands(width)
        if max(chances) - min(chances) <= TOLERANCE * max(chances):  # Stim draws these faster
            return f"DEPOLARIZE{width}({_probability(min(1.0, sum(chances)))}) {targets}"
        return f"PAULI_CHANNEL_{width}({','.join(map(_probability, chances))}) {targets}"
    # Each line has the probability of its string, given that no earlier one was drawn.
    order = np.argsort(~channel.paulis.any(axis=1), kind="stable")  # the identity comes last
    chances = channel.probabilities[order]
    chances = chances / np.cumsum(chances[::-1])[::-1]
    lines = [
        f"CORRELATED_ERROR({_probability(chance)}) {' '.join(cliffords.pauli_targets(letters))}"
        for chance, letters in zip(chances.tolist(), channel.paulis[order], strict=True)
        if letters.any()
    ]
    return "\nELSE_".join(lines)


def _probability(chance: float) -> str:
    """A probability as text that Stim reads alike on every system, such as 25e-2.

    It has no decimal point, since Stim would expect that of the process's locale. And a chance
    below `_NEVER` is 0: Stim skips ahead to the next error by dividing by log(1 − chance), which
    then rounds to 0, and what comes of that depends on the processor.
    """
    _, digits, exponent = Decimal(repr(chance if chance > _NEVER else 0.0)).as_tuple()
    return f"{''.join(map(str, digits))}e{exponent}"


def _from_kraus(operators: np.ndarray, width: int) -> Action | None:
    if len(operators) == 1:
        return cliffords.from_matrix(operators[0])
    transfer = transfer_matrix(operators) if width <= _MAX_TRANSFER_QUBITS else None
    if transfer is not None:
        if not _may_be_mixture(transfer):
            return None
        if abs(transfer - np.diag(transfer.diagonal())).max() <= TOLERANCE:
            return _from_eigenvalues(transfer.diagonal(), width)
    weights = (abs(operators) ** 2).sum(axis=(1, 2)) / 2**width
    unitaries = operators / np.sqrt(weights)[:, None, None]
    gates = [cliffords.from_matrix(each) if _is_unitary(each) else None for each in unitaries]
    if all(gates):
        return _mixture([gate.template for gate in gates if gate], weights)
    if transfer is None or width > _MAX_RESET_QUBITS:
        return None
    found = zip(gates, unitaries, strict=True)
    own = {gate.template: transfer_matrix(unitary) for gate, unitary in found if gate}
    return _fitted(transfer, _branches(width) | own)


def _is_unitary(matrix: np.ndarray) -> bool:
    return bool(abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max() <= TOLERANCE)


def _may_be_mixture(transfer: np.ndarray) -> bool:
    """A quick test. Each branch has at most one ±1 in a row of its transfer matrix.

    On one qubit, a branch is either a gate, with one ±1 in each of the columns X, Y and Z, or a
    reset, with one in column I.
    """
    sizes = abs(transfer)
    if len(sizes) == 4 and (sums := sizes[1:].sum(axis=0))[0] + sums[1:].max() > 1 + TOLERANCE:
        return False
    return bool(sizes.sum(axis=1).max() <= 1 + len(sizes) * TOLERANCE)


def _from_eigenvalues(eigenvalues: np.ndarray, width: int) -> PauliMixture:
    """The Pauli channel with this diagonal in its transfer matrix."""
    chances = functools.reduce(np.kron, [_COMMUTES / 4] * width) @ eigenvalues
    kept = np.flatnonzero(chances > _NEVER)
    letters = kept[:, None] >> 2 * np.arange(width) & 3
    return PauliMixture(chances[kept] / chances[kept].sum(), letters.astype(np.uint8))


def _fitted(transfer: np.ndarray, branches: dict[str, np.ndarray]) -> Mixture | None:
    """The mixture of some branches that has a transfer matrix, if there is one."""
    from scipy.optimize import nnls

    columns = np.array([matrix.ravel() for matrix in branches.values()]).T
    try:
        weights = nnls(columns, transfer.ravel(), maxiter=30 * len(branches))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    if abs(columns @ weights - transfer.ravel()).max() > TOLERANCE:
        return None
    return _mixture(list(branches), weights)


def _mixture(templates: list[str], weights: np.ndarray) -> Mixture:
    kept = [k for k, template in enumerate(templates) if template.strip() and weights[k] > _NEVER]
    cumulative = np.cumsum(weights[kept]) / weights.sum()
    return Mixture(tuple(templates[k] for k in kept), tuple(cumulative.tolist()))


@functools.cache
def _branches(width: int) -> dict[str, np.ndarray]:
    """Transfer matrices by template: a Pauli or a reset on each qubit, or a lone qubit's gates."""
    single = {
        cliffords.from_letters(np.array([letter])).template: transfer_matrix(PAULIS[letter])
        for letter in range(4)
    }
    for (axis, flip), sign in itertools.product(zip("XYZ", "ZZX", strict=True), [1, -1]):
        reset = np.zeros((4, 4))
        reset[0, 0], reset["IXYZ".index(axis), 0] = 1, sign
        single[f"R{axis} {{0}}" + f"\n{flip} {{0}}" * (sign < 0)] = reset
    if width == 2:
        return {
            f"{low}\n{high.format('{1}')}": np.kron(single[high], single[low])
            for low, high in itertools.product(single, repeat=2)
        }
    h, s = (PAULIS[1] + PAULIS[3]) / np.sqrt(2), np.diag([1, 1j])
    for turn, pauli in itertools.product([h, s, h @ s, s @ h, h @ s @ h], PAULIS):
        if gate := cliffords.from_matrix(turn @ pauli):
            single[gate.template] = transfer_matrix(turn @ pauli)
    return single
