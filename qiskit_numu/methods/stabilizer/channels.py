"""Writes channels as mixtures of Clifford gates and resets, which preserve stabilizer states.

A channel that is no such mixture gets the nearest, with a bound on the *distance* between the two.
That is half the diamond norm of their difference. Its sum over a circuit bounds the total variation
of the counts.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import PTM, Choi

from qiskit_numu.linalg.qubits import NEGLIGIBLE, PAULIS, transfer_matrix
from qiskit_numu.methods.stabilizer import gates
from qiskit_numu.methods.stabilizer.gates import TOLERANCE, Clifford
from qiskit_numu.noise.forms import Channel, KrausChannel, PauliMixture
from qiskit_numu.noise.operators import pauli_weights

_MAX_TRANSFER_QUBITS = 5
MAX_FITTED_QUBITS = 4
_MAX_RESET_QUBITS = 2
_POPULATIONS = 1e3  # the weight of populations in a fit, which keeps T1 at the cost of T2
_NEVER = 1e-15  # a computed probability below this is rounding
_LEAST_IDENTITY = 1e-12  # clifft refuses errors whose probabilities, as it adds them, exceed 1


class Mixture(NamedTuple):
    """Clifford gates and resets, drawn with fixed probabilities.

    Attributes:
        templates: the branches that do something, each as in `Clifford`.
        cumulative: the running sum of their probabilities. The rest is that of doing nothing.
    """

    templates: tuple[str, ...]
    cumulative: tuple[float, ...]


Action = Clifford | PauliMixture | Mixture
Fit = tuple[Action, float]  # with its distance from the channel
_known = weakref.WeakKeyDictionary[KrausChannel, Fit | None]()


def from_channel(channel: Channel) -> Fit | None:
    """What Stim can do in a channel's place, or None if the channel is too wide to be fitted."""
    if isinstance(channel, PauliMixture):
        return channel, 0.0
    if channel not in _known:
        _known[channel] = _from_kraus(channel.operators, channel.num_qubits)
    return _known[channel]


@functools.lru_cache(maxsize=4096)
def on_populations(channel: KrausChannel) -> Action | None:
    """An exact mixture for a one-qubit channel that directly follows a measurement or a reset.

    The qubit has no coherences there, so only the action on populations matters. Returns None if
    the channel couples populations to coherences.
    """
    transfer = transfer_matrix(channel.operators)
    contrast, shift = transfer[3, 3], transfer[3, 0]  # ⟨Z⟩ becomes contrast · ⟨Z⟩ + shift
    if max(abs(transfer[3, 1:3]).max(), abs(transfer[1:3, ::3]).max()) > NEGLIGIBLE:
        return None
    flip = (1 - abs(shift) - contrast) / 2
    if abs(shift) <= NEGLIGIBLE:
        return pauli_channel(np.array([1, 1, contrast, contrast]))
    templates = ["RZ {0}" + "\nX {0}" * bool(shift < 0), "X {0}", ""]
    return _mixture(templates, np.array([abs(shift), flip, 1 - abs(shift) - flip]))


def pauli_channel(fidelities: np.ndarray) -> PauliMixture:
    """The Pauli channel with these Pauli fidelities, the diagonal of its transfer matrix."""
    width = len(fidelities).bit_length() // 2
    chances = pauli_weights(fidelities)
    kept = np.flatnonzero(chances > _NEVER)
    letters = kept[:, None] >> 2 * np.arange(width) & 3
    return PauliMixture(chances[kept] / chances[kept].sum(), letters.astype(np.uint8))


def as_mixture(channel: PauliMixture) -> Mixture:
    """A Pauli channel as a mixture of gates."""
    templates = [gates.pauli_gate(letters).template for letters in channel.paulis]
    return _mixture(templates, channel.probabilities)


def distance_bound(difference: np.ndarray) -> float:
    """A bound on the distance of two channels, given the difference of their transfer matrices.

    The diamond norm is at most the largest eigenvalue of the Choi matrix's absolute value, traced
    over the output (Nechita, Puchała, Pawela and Życzkowski, J. Math. Phys. 59, 052201, 2018).
    """
    if abs(difference).max() <= TOLERANCE:
        return 0.0
    values, vectors = np.linalg.eigh(Choi(PTM(difference)).data)
    size = math.isqrt(len(values))
    factor = (vectors * np.sqrt(abs(values))).reshape(size, -1)  # [input, (output, eigenvector)]
    return min(float(np.linalg.norm(factor, 2)) ** 2 / 2, 1.0)


def pauli_template(channel: PauliMixture) -> str:
    """Lines for Stim that draw one of a mixture's strings, with {k} for its k-th qubit."""
    width, is_error = channel.num_qubits, channel.paulis.any(axis=1)
    margin = max(_LEAST_IDENTITY - channel.probabilities[~is_error].sum(), 0.0)
    if width <= 2:
        numbers = channel.paulis @ 4 ** np.arange(width)[::-1]  # Stim's first qubit is the highest
        chances = np.bincount(numbers, channel.probabilities / (1 + margin), 4**width)[1:].tolist()
        targets = gates.operands(width)
        if max(chances) - min(chances) <= TOLERANCE * max(chances):  # Stim draws these faster
            return f"DEPOLARIZE{width}({number(sum(chances))}) {targets}"
        return f"PAULI_CHANNEL_{width}({','.join(map(number, chances))}) {targets}"
    # Each line has the probability of its string, given that no earlier one was drawn.
    order = np.argsort(~is_error, kind="stable")  # the identity comes last
    chances = channel.probabilities[order]
    chances = chances / (np.cumsum(chances[::-1])[::-1] + margin)
    lines = [
        f"CORRELATED_ERROR({number(chance)}) {' '.join(gates.pauli_targets(letters))}"
        for chance, letters in zip(chances.tolist(), channel.paulis[order], strict=True)
        if letters.any()
    ]
    return "\nELSE_".join(lines)


def number(value: float) -> str:
    """A number that is not negative, as text that Stim reads alike on every system, such as 25e-2.

    It has no decimal point, since Stim would expect that of the process's locale. And a chance
    below `_NEVER` is 0: Stim skips ahead to the next error by dividing by log(1 − chance), which
    then rounds to 0, and what comes of that depends on the processor.
    """
    _, digits, exponent = Decimal(repr(float(value) if value > _NEVER else 0.0)).as_tuple()
    return f"{''.join(map(str, digits))}e{exponent}"


def _from_kraus(operators: np.ndarray, width: int) -> Fit | None:
    """Fit a channel, trying the cheap cases first: a Pauli channel, and a device's relaxation."""
    if len(operators) == 1 and (gate := gates.as_clifford(operators[0])):
        return gate, gate.distance
    if width > _MAX_TRANSFER_QUBITS:
        return _from_gates(operators)
    transfer = transfer_matrix(operators)
    rest = transfer - np.diag(transfer.diagonal())
    if abs(rest).max() <= TOLERANCE:
        return pauli_channel(transfer.diagonal()), 0.0
    if width > _MAX_RESET_QUBITS:
        if (fit := _from_gates(operators)) or width > MAX_FITTED_QUBITS:
            return fit
        return pauli_channel(transfer.diagonal()), distance_bound(rest)
    templates, columns = _branches(width, "Z")
    if abs(transfer.ravel()[~columns.any(axis=1)]).max() <= TOLERANCE:
        return _fitted(transfer, templates, columns)
    if fit := _from_gates(operators):
        return fit
    found = [(gate, unitary) for gate, unitary, _ in _unitaries(operators) if gate]
    templates, columns = _branches(width, "XYZ")
    templates = templates + [gate.template for gate, _ in found if not gate.distance]
    own = [transfer_matrix(unitary).ravel() for gate, unitary in found if not gate.distance]
    return _fitted(transfer, templates, np.column_stack([columns, *own]))


def _unitaries(operators: np.ndarray) -> Iterator[tuple[Clifford | None, np.ndarray, float]]:
    """For each Kraus operator: its Clifford gate or None, its normalised matrix, its weight."""
    for operator in operators:
        weight = float((abs(operator) ** 2).sum()) / len(operator)
        unitary = operator / math.sqrt(weight)
        is_unitary = abs(unitary @ unitary.conj().T - np.eye(len(unitary))).max() <= TOLERANCE
        yield gates.as_clifford(unitary) if is_unitary else None, unitary, weight


def _from_gates(operators: np.ndarray) -> Fit | None:
    """The mixture of the operators themselves, if each is a Clifford gate."""
    templates, weights, distance = [], [], 0.0
    for gate, _, weight in _unitaries(operators):
        if gate is None:
            return None
        templates.append(gate.template)
        weights.append(weight)
        distance += weight * gate.distance
    return _mixture(templates, np.array(weights)), distance


def _fitted(transfer: np.ndarray, templates: list[str], columns: np.ndarray) -> Fit:
    """The nearest mixture of some branches, whose flattened transfer matrices are the columns."""
    is_diagonal = np.isin(np.arange(len(transfer)), [0, 3, 12, 15])  # the products of I and Z
    rows, target = columns.any(axis=1), transfer.ravel()
    for emphasis in (1.0, _POPULATIONS):  # an exact mixture is found more precisely without any
        scale = np.where(np.outer(is_diagonal, is_diagonal), emphasis, 1.0).ravel()[rows]
        weights = _weights(scale[:, None] * columns[rows], scale * target[rows])
        difference = (columns @ weights / weights.sum() - target).reshape(transfer.shape)
        if abs(difference).max() <= TOLERANCE:
            break
    return _mixture(templates, weights), distance_bound(difference)


def _weights(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The least-squares solution without negative entries."""
    from scipy.optimize import lsq_linear, nnls

    try:
        return nnls(columns, target, maxiter=30 * columns.shape[1])[0]
    except (RuntimeError, np.linalg.LinAlgError):  # as SciPy 1.13 may, for dependent columns
        return lsq_linear(columns, target, (0, np.inf), method="bvls").x.clip(0)


def _mixture(templates: list[str], weights: np.ndarray) -> Mixture:
    kept = [k for k, template in enumerate(templates) if template.strip() and weights[k] > _NEVER]
    cumulative = np.cumsum(weights[kept]) / weights.sum()
    return Mixture(tuple(templates[k] for k in kept), tuple(cumulative.tolist()))


@functools.cache
def _branches(width: int, axes: str) -> tuple[list[str], np.ndarray]:
    """Templates, and their flattened transfer matrices as columns.

    A branch is a Pauli or a reset along one of the axes on each qubit. With all three axes, a lone
    qubit has all of its Clifford gates too.
    """
    templates = (gates.pauli_gate(np.array([letter])).template for letter in range(4))
    single = dict(zip(templates, map(transfer_matrix, PAULIS), strict=True))
    for axis, sign in itertools.product(axes, [1, -1]):
        reset, flip = np.zeros((4, 4)), "X" if axis == "Z" else "Z"
        reset[0, 0], reset["IXYZ".index(axis), 0] = 1, sign
        single[f"R{axis} {{0}}" + f"\n{flip} {{0}}" * (sign < 0)] = reset
    if width == 2:
        single = {
            f"{low}\n{high.format('{1}')}": np.kron(single[high], single[low])
            for low, high in itertools.product(single, repeat=2)
        }
    elif axes != "Z":
        h, s = (PAULIS[1] + PAULIS[3]) / np.sqrt(2), np.diag([1, 1j])
        for unitary, pauli in itertools.product([h, s, h @ s, s @ h, h @ s @ h], PAULIS):
            if gate := gates.as_clifford(unitary @ pauli):
                single[gate.template] = transfer_matrix(unitary @ pauli)
    return list(single), np.array([matrix.ravel().round() for matrix in single.values()]).T
