"""Seeded expectation values on 14 to 100 qubits, with answers that owe nothing to this package.

A *family* makes a circuit, with its noise in it, and knows the value of products of one-qubit
operators after it: from a formula, from free fermions, or from Qiskit's dense states.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit.library import zz_feature_map
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    Kraus,
    Operator,
    SparseObservable,
    Statevector,
    random_unitary,
)

from qiskit_numu import amplitude_damping, depolarizing

KINDS = ("local", "string", "projector", "sum")
_PAULIS = {name: Operator.from_label(name).data for name in "IXYZ"}
_MATRICES = _PAULIS | {name: Operator.from_label(name).data for name in "01+-"}


class Problem(NamedTuple):
    """A circuit, and what is known about it.

    Attributes:
        value: of a product, which is a dictionary from qubits to letters.
        string: Paulis on all qubits, whose value is known and as a rule not 0.
        bits: a likely outcome. Projectors follow it, so that their values are seldom tiny.
        widest: the most qubits of a projector whose value is known.
    """

    circuit: QuantumCircuit
    value: Callable[[dict[int, str]], float]
    string: str
    bits: str
    widest: int = 100


class Case(NamedTuple):
    circuit: QuantumCircuit
    observable: SparseObservable
    truth: float


def _width(rng, most=100):
    return round(math.exp(rng.uniform(math.log(14), math.log(most))))


def _bricks(width):
    return [(q, q + 1) for start in (0, 1) for q in range(start, width - 1, 2)]


def _scrambler(width, rng):
    """A function from a relative change of the angles to a circuit that spreads operators."""
    style, seed = rng.choice(["ising", "ising", "lattice", "haar", "kernel"]), rng.integers(2**32)
    steps, edges = int(rng.integers(2, 7)), _bricks(width)
    if style == "lattice":
        rows = int(rng.integers(2, 4))
        steps, edges = steps // 2, rustworkx.generators.grid_graph(width // rows, rows).edge_list()

    def circuit_at(change):
        own, circuit = np.random.default_rng(seed), QuantumCircuit(width)
        if style == "kernel":
            circuit = zz_feature_map(width, reps=1 + steps // 3, entanglement="linear")
            point = own.uniform(0, 2 * np.pi, width) + change * own.normal(size=width) / 3
            return circuit.assign_parameters(point)
        field, coupling = own.uniform(0.2, 1.5, 2) * (1 + change)
        for _ in range(steps // 2 + 1 if style == "haar" else steps):
            circuit.rx(field, range(width))
            for pair in edges:
                if style == "haar":
                    circuit.unitary(random_unitary(4, seed=own), pair)
                else:
                    circuit.rzz(coupling, *pair)
        return circuit

    return circuit_at


def _of_product(circuit, states):
    """The problem of a circuit that leaves each qubit in a state of its own."""
    states = [state.data for state in states]

    def value(term):
        return math.prod(np.trace(_MATRICES[a] @ states[q]).real for q, a in term.items())

    def likeliest(letters):
        return "".join(max(letters, key=lambda a: abs(value({q: a}))) for q in range(len(states)))

    return Problem(circuit, value, likeliest("XYZ"), likeliest("01"))


def _of_vector(circuit, bits=None):
    state = Statevector(circuit)

    def value(term):
        image = state
        for qubit, letter in term.items():
            image = image.evolve(Operator(_MATRICES[letter]), [qubit])
        return state.inner(image).real

    bits = bits or format(state.probabilities().argmax(), f"0{circuit.num_qubits}b")[::-1]
    return Problem(circuit, value, "Z" * circuit.num_qubits, bits)


def _product_state(width, rng):
    """Qubits in |0⟩, or in basis states, or tilted a little from those."""
    circuit, spread = QuantumCircuit(width), rng.choice([0.0, 0.0, 0.1, 0.3])
    angles = np.pi * rng.integers(rng.integers(1, 3), size=width) + spread * rng.normal(size=width)
    for qubit in np.flatnonzero(angles):
        circuit.ry(angles[qubit], qubit)
    return circuit, [DensityMatrix([np.cos(angle / 2), np.sin(angle / 2)]) for angle in angles]


def exact_echo(rng):
    circuit, states = _product_state(_width(rng), rng)
    forth = _scrambler(circuit.num_qubits, rng)(0.0)
    return _of_product(circuit.compose(forth).compose(forth.inverse()), states)


def near_echo(rng):
    """The way back has slightly other angles."""
    change = rng.choice([0.003, 0.02, 0.1])
    if rng.random() < 0.5:
        return free_fermions(rng, change)
    scrambler = _scrambler(_width(rng, 17), rng)
    return _of_vector(scrambler(0.0).compose(scrambler(change).inverse()))


def damped_product(rng):
    """Damping before or after an echo. CX gates may then gather the parity of all in one qubit."""
    circuit, states = _product_state(_width(rng), rng)
    width, channel = circuit.num_qubits, amplitude_damping(rng.choice([0.003, 0.02, 0.1, 0.4]))
    forth, is_first = _scrambler(width, rng)(0.0), rng.random() < 0.3
    damping = QuantumCircuit(width)
    for qubit in range(width):
        damping.append(channel.to_instruction(), [qubit])
    circuit.compose(
        damping.compose(forth.compose(forth.inverse()), front=not is_first), inplace=True
    )
    problem = _of_product(circuit, [state.evolve(channel) for state in states])
    if rng.random() < 0.7:
        return problem
    circuit.cx(
        range(width - 1, 0, -1), range(width - 2, -1, -1)
    )  # qubit q gets the parity from q on
    ones = [problem.value({qubit: "1"}) for qubit in range(width)]

    def value(term):
        chances = np.array([1.0, 0.0])  # of the parity so far, times the factors so far
        for qubit in reversed(range(width)):
            chances = (1 - ones[qubit]) * chances + ones[qubit] * chances[::-1]
            chances = chances * _MATRICES[term.get(qubit, "I")].diagonal().real
        return chances.sum()

    def diagonal_value(term):
        return value(term) if set(term.values()) <= set("Z01") else None

    parities = itertools.accumulate(map(int, reversed(problem.bits)), lambda a, b: a ^ b)
    return Problem(circuit, diagonal_value, "Z" * width, "".join(map(str, parities))[::-1])


def noisy_clifford(rng):
    """Mostly mirror circuits. Each Pauli string goes back to one other, times a number."""
    width, rate = _width(rng), rng.choice([1e-4, 1e-3, 1e-2])
    forth, is_line = QuantumCircuit(width), rng.random() < 0.7
    for layer in range(rng.integers(2, 13 if is_line else 4)):
        for qubit, name in enumerate(rng.choice(["h", "s", "sx"], width)):
            getattr(forth, name)(qubit)
        order = np.arange(layer % 2, width) if is_line else rng.permutation(width)
        forth.cx(order[:-1:2].tolist(), order[1::2].tolist())
    circuit, noise = QuantumCircuit(width), depolarizing(rate, 2).to_instruction()
    for gate in [*forth.data, *(forth.inverse().data if rng.random() < 0.8 else ())]:
        circuit.append(gate)
        circuit.append(noise, gate.qubits) if gate.name == "cx" else None

    @functools.cache
    def images(name):
        operation = next(each.operation for each in circuit.data if each.name == name)
        transfer = PTM(
            Kraus(operation.params) if name == "kraus" else Operator(operation)
        ).data.real
        image = abs(transfer).argmax(axis=1)
        return image, transfer[np.arange(len(image)), image]

    def value(term):
        letters, weights = np.zeros((width, 1), int), np.ones(1)  # [qubit, string], with IXYZ
        for qubit, letter in term.items():
            if letter in "01":
                letters = np.hstack([letters, letters])
                weights = np.concatenate([weights, weights * (1 - 2 * int(letter))]) / 2
            letters[qubit, -(len(weights) // (1 + (letter in "01"))) :] = "IXYZ".find(letter) % 4
        for gate in reversed(circuit.data):
            qubits = [circuit.find_bit(qubit).index for qubit in gate.qubits]
            (image, factor), index = (
                images(gate.name),
                4 ** np.arange(len(qubits)) @ letters[qubits],
            )
            weights = weights * factor[index]
            letters[qubits] = image[index] >> 2 * np.arange(len(qubits))[:, None] & 3
        return weights[(letters % 3 == 0).all(axis=0)].sum()

    return Problem(circuit, value, "Z" * width, "0" * width, widest=14)


def _pfaffian(matrix):
    matrix, product = matrix.copy(), 1.0
    while len(matrix) and product:
        pivot = 1 + abs(matrix[0, 1:]).argmax()
        order = np.arange(len(matrix))
        order[[1, pivot]] = pivot, 1
        matrix = matrix[np.ix_(order, order)]
        product *= matrix[0, 1] * (1 if pivot == 1 else -1)
        outer = np.outer(matrix[1, 2:], matrix[0, 2:]) / (matrix[0, 1] or 1)
        matrix = matrix[2:, 2:] + outer - outer.T
    return product


def free_fermions(rng, change=None):
    """rxx and rz on a line, which rotate Majorana operators: Z_q = −i c_2q c_2q+1.

    With a `change`, it is an echo whose way back has slightly other angles.
    """
    width = _width(rng)
    coupling, field = rng.uniform(0.1, 0.9), rng.uniform(0.2, 1.5)
    steps = int(rng.integers(2, 7) if change else rng.uniform(1.2, 5) / max(coupling, 0.25))
    layer = [((q, q + 1), coupling) for q, _ in _bricks(width)] + [
        ((q,), field) for q in range(width)
    ]
    gates = [(qubits, angle * (1 + 0.1 * rng.normal())) for qubits, angle in layer] * steps
    gates += (
        [(qubits, -angle * (1 + change)) for qubits, angle in reversed(gates)] if change else []
    )
    bits, circuit = rng.integers(rng.integers(1, 3), size=width), QuantumCircuit(width)
    for qubit in np.flatnonzero(bits):
        circuit.x(qubit)
    pairing = np.array([[0.0, 1.0], [-1.0, 0.0]])
    covariance = np.kron(np.diag(1.0 - 2 * bits), pairing)  # ⟨−i c_j c_k⟩
    for qubits, angle in gates:
        (circuit.rxx if len(qubits) == 2 else circuit.rz)(angle, *qubits)
        modes = slice(sum(qubits) * 2 // len(qubits), sum(qubits) * 2 // len(qubits) + 2)
        rotation = np.cos(angle) * np.eye(2) - np.sin(angle) * pairing
        covariance[modes] = rotation @ covariance[modes]
        covariance[:, modes] = covariance[:, modes] @ rotation.T

    def value(term):
        qubits = sorted(term)
        if set(term.values()) == {"X"} and qubits[1::2] == [q + 1 for q in qubits[::2]]:
            modes = [2 * q + 1 - k % 2 for k, q in enumerate(qubits)]
            return _pfaffian(covariance[np.ix_(modes, modes)])
        if not set(term.values()) <= set("Z01"):
            return None
        # Each factor is a + b Z.
        a, b = np.array(
            [[[1, 1], [1, -1]] @ _MATRICES[term[q]].diagonal().real / 2 for q in qubits]
        ).T
        modes = [2 * q + k for q in qubits for k in (0, 1)]
        scales = np.column_stack([b, np.ones(len(b))]).ravel()
        scaled = covariance[np.ix_(modes, modes)] * np.outer(scales, scales)
        return _pfaffian(scaled + np.kron(np.diag(a), pairing))

    string = "X" * (width - width % 2) if rng.random() < 0.3 else "Z" * (width - rng.integers(2))
    return Problem(circuit, value, string, "".join(map(str, bits)))


def qaoa(rng):
    """One round, on a random graph of any degree. The state of a few qubits has a closed form."""
    width = _width(rng, rng.choice([17, 100]))
    degree = min(rng.choice([2, 3, 4, 8, 16, 40]), 0.9 * width)
    adjacency = np.triu(rng.random((width, width)) < degree / width, 1)
    cost, mixer = rng.uniform(0.3, 1.3) / degree**0.5, rng.uniform(0.2, 1.2)
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    for pair in np.argwhere(adjacency).tolist():
        circuit.rzz(cost, *pair)
    circuit.rx(mixer, range(width))
    if width <= 17:
        return _of_vector(circuit)
    adjacency, turn = 1 * (adjacency | adjacency.T), np.cos(mixer / 2) * _PAULIS["I"]
    turn = turn - 1j * np.sin(mixer / 2) * _PAULIS["X"]

    def value(term):
        if len(term) == width and set(term.values()) == {"X"}:
            return 1.0  # a symmetry of the start and of every gate
        qubits = list(term)
        spins = np.array(list(itertools.product([1, -1], repeat=len(qubits))))
        energies = np.einsum("ai,ij,aj->a", spins, adjacency[np.ix_(qubits, qubits)], spins) / 2
        state = np.exp(-0.5j * cost * np.subtract.outer(energies, energies)) / len(spins)
        for fields in np.delete(spins @ adjacency[qubits], qubits, axis=1).T:
            state *= np.cos(cost / 2 * np.subtract.outer(fields, fields))
        factors = [turn.conj().T @ _MATRICES[letter] @ turn for letter in term.values()]
        return np.sum(functools.reduce(np.kron, factors) * state.T).real

    return Problem(circuit, value, "X" * width, "".join(rng.choice(["0", "1"], width)), widest=7)


def small_problems(rng):
    """Deep, noisy circuits on a few qubits each, scattered over a register. Many may be idle."""
    width, size = _width(rng), int(rng.integers(3, 7))
    count = rng.choice([1, 2, width // size])
    places = rng.permutation(width) if rng.random() < 0.5 else np.arange(width)
    blocks, circuit, states = places[: count * size].reshape(count, size), QuantumCircuit(width), []
    channel = rng.choice([amplitude_damping, depolarizing])(rng.choice([1e-4, 0.003, 0.03]))
    for block in blocks:
        part, angle = QuantumCircuit(size), rng.choice([0.1, 0.4, 1.5])
        for _ in range(rng.integers(4, 30)):
            pair = rng.permutation(size)[:2].tolist()
            part.ry(angle * rng.normal(), pair[0])
            part.cx(*pair)
            part.append(channel.to_instruction(), pair[1:])
        circuit.compose(part, block.tolist(), inplace=True)
        states.append(DensityMatrix(part).data)

    def value(term):
        product = math.prod(_MATRICES[term.get(q, "I")][0, 0].real for q in places[count * size :])
        for block, state in zip(blocks, states, strict=True):
            factors = [_MATRICES[term.get(qubit, "I")] for qubit in block[::-1]]
            product *= np.sum(functools.reduce(np.kron, factors) * state.T).real
        return product

    return Problem(circuit, value, "Z" * width, "0" * width)


FAMILIES = {
    family.__name__: family
    for family in (
        exact_echo,
        near_echo,
        noisy_clifford,
        free_fermions,
        qaoa,
        damped_product,
        small_problems,
    )
}


def _term(problem, kind, rng):
    """A product of this kind whose value is known, and that value."""
    width = problem.circuit.num_qubits
    if kind == "string":
        term = dict(enumerate(problem.string))
    elif kind == "projector":
        most = min(width, problem.widest)
        size = most if rng.random() < 0.35 else round(math.exp(rng.uniform(0, math.log(most))))
        start, is_row = rng.integers(width - size + 1), rng.random() < 0.7
        qubits = range(start, start + size) if is_row else rng.permutation(width)[:size].tolist()
        term = {qubit: problem.bits[qubit] for qubit in qubits}
    else:
        circuit = problem.circuit
        pairs = [gate.qubits for gate in circuit.data if len(gate.qubits) == 2]
        qubits = [circuit.find_bit(qubit).index for qubit in pairs[rng.integers(len(pairs))]]
        qubits = [qubits[:1], qubits, sorted({*qubits, 0}), [0]][
            rng.choice(4, p=[0.3, 0.5, 0.1, 0.1])
        ]
        letters = list(rng.choice(["Z", "Z", "Z", "X", "XYZ"]))
        term = {qubit: str(rng.choice(letters)) for qubit in qubits}
    value = problem.value(term)
    return _term(problem, kind, rng) if value is None else (term, value)


def wide_case(family, seed):
    """The kinds of observable take turns. Sums are of local terms, and may have wide ones too."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    problem, kinds = FAMILIES[family](rng), [KINDS[seed % len(KINDS)]]
    weights = [1.0]
    if kinds == ["sum"]:
        kinds = ["local"] * rng.choice([2, 6, 20]) + ["string", "projector"][rng.integers(3) :]
        weights = rng.normal(size=len(kinds)) * rng.choice([1, 1 / len(kinds)])
    terms, values = zip(*(_term(problem, kind, rng) for kind in kinds), strict=True)
    parts = [("".join(t.values()), list(t), w) for t, w in zip(terms, weights, strict=True)]
    observable = SparseObservable.from_sparse_list(parts, problem.circuit.num_qubits)
    return Case(problem.circuit, observable, float(np.dot(weights, values)))
