"""The manual's rules for measurements and noise, on dense matrices. It uses nothing of the package.

A circuit becomes a list of steps. These act on one unnormalised density matrix for each value of
the clbits.
"""

from dataclasses import dataclass, field

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.quantum_info import Operator
from scipy.linalg import expm

PROJECTORS = [np.diag([1, 0]), np.diag([0, 1])]
RESET = [PROJECTORS[0], np.array([[0, 1], [0, 0]])]


@dataclass
class Description:
    """Noise as plain data. Channels are lists of Kraus matrices, on one qubit in `gates`."""

    gates: dict = field(default_factory=dict)
    layer: list = field(default_factory=list)
    lifetimes: tuple | None = None
    readout: np.ndarray | None = None
    readouts: dict = field(default_factory=dict)


@dataclass(eq=False)
class Step:
    """A "channel", "idle" noise, a "measure" after its noise, a "misread", or an "if"."""

    kind: str
    qubits: list
    bits: list
    data: object = None
    run: int = 0


def relaxation(t1, t2, time):
    kept, coherence = np.exp(-time / t1), np.exp(-time / t2)
    lost = np.array([[0, np.sqrt(1 - kept)], [0, 0]])
    return [np.diag([1, coherence]), np.diag([0, np.sqrt(kept - coherence**2)]), lost]


def kraus_of(operation, values):
    if operation.name == "kraus":
        return operation.params
    if operation.name == "PauliEvolution":
        return [expm(-1j * values[operation.time] * operation.operator.to_matrix())]
    if operation.params and isinstance(angle := operation.params[0], ParameterExpression):
        operation = type(operation)(float(angle.bind({p: values[p] for p in angle.parameters})))
    return [Operator(operation).data]


def marginal(matrix, present):
    """The error of the bits at some positions, or None if it depends on the others."""
    picked = [sum((v >> p & 1) << k for k, p in enumerate(present)) for v in range(len(matrix))]
    rows = matrix @ np.eye(2 ** len(present))[picked]
    first = rows[[picked.index(value) for value in range(2 ** len(present))]]
    return first if np.allclose(first[picked], rows, rtol=0, atol=1e-12) else None


def misreads(bit_of, noise):
    """The readout errors of qubits that are measured together."""
    steps, covered = [], set()
    for qubits, matrix in noise.readouts.items():
        present = [k for k, qubit in enumerate(qubits) if qubit in bit_of]
        if len(qubits) > 1 and present and (part := marginal(matrix, present)) is not None:
            steps.append(Step("misread", [], [bit_of[qubits[k]] for k in present], part))
            covered.update(qubits)
    for qubit, bit in bit_of.items():
        matrix = noise.readouts.get((qubit,), None if qubit in covered else noise.readout)
        if matrix is not None:
            steps.append(Step("misread", [], [bit], matrix))
    return steps


class Reader:
    """Lists a circuit's steps. A readout error is listed when its measurement's wait ends."""

    def __init__(self, circuit, values, noise, qubits, bits):
        self.values, self.noise = values, noise
        self.steps, self.waiting, self.run, self.layer = [], [], 0, set()
        for position, instruction in enumerate(circuit):
            on = [qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
            into = [bits[circuit.find_bit(bit).index] for bit in instruction.clbits]
            following = circuit.data[position:]
            if instruction.name == "barrier":
                self.barrier(is_last=all(each.name == "barrier" for each in following))
            else:
                self.instruction(instruction.operation, on, into)
        self.end(lambda _: True)

    def barrier(self, is_last):
        if self.layer and not (is_last and self.layer == {"measure"}):
            for kraus, on in self.noise.layer:
                self.steps.append(Step("idle" if len(on) == 1 else "channel", on, [], kraus))
        self.layer = set()

    def instruction(self, operation, qubits, bits):
        name, gates = operation.name, self.noise.gates
        if name == "measure":
            for k, (qubit, bit) in enumerate(zip(qubits, bits, strict=True)):
                self.measure(qubit, bit, qubits if len(qubits) > 1 and k == 0 else [])
        elif name == "reset":
            self.steps.append(Step("channel", qubits, [], RESET))
        elif name == "delay" and self.noise.lifetimes:
            kraus = relaxation(*self.noise.lifetimes, operation.duration)
            self.steps.append(Step("idle", qubits, [], kraus))
        elif name == "if_else":
            name = self.condition(operation, qubits, bits)
        elif name not in ("id", "delay"):
            self.gate(qubits)
            self.steps.append(Step("channel", qubits, [], kraus_of(operation, self.values)))
        if name in gates and name != "measure":
            self.steps += [Step("channel", [qubit], [], gates[name]) for qubit in qubits]
        self.layer.add(name)

    def condition(self, operation, qubits, bits):
        """An `if` around one instruction, whose name is returned."""
        (body,), (clbit, value) = operation.blocks, operation.condition
        bit, name = bits[body.find_bit(clbit).index], body.data[0].name
        inner = Reader(body, self.values, self.noise, qubits, bits).steps
        self.end(lambda m: m.bits == [bit])
        if name == "measure":
            self.end(lambda m: m.qubits == qubits)
            self.end(lambda m: m.bits == inner[0].bits)
            self.run += 1
        else:
            self.gate(qubits)
        self.steps.append(Step("if", qubits, bits, (bit, value, inner)))
        return name

    def gate(self, qubits):
        self.end(lambda m: m.qubits[0] in qubits)
        self.end(lambda m: any(step.data is RESET for step in self.since(m)))
        self.run += 1

    def measure(self, qubit, bit, wide):
        """A measurement. An instruction on several qubits starts afresh on them all."""
        noise = self.noise.gates.get("measure")

        def is_stale(m):
            disturbed = any(step.kind != "measure" for step in self.since(m))
            return m.qubits == [qubit] and (noise is not None or disturbed or m.run != self.run)

        self.end(
            lambda m: is_stale(m) or m.bits == [bit] or m.qubits[0] in wide, by_measurement=True
        )
        self.steps.append(Step("measure", [qubit], [bit], noise, self.run))
        self.waiting.append(self.steps[-1])

    def since(self, measurement):
        later = self.steps[self.steps.index(measurement) + 1 :]
        return [step for step in later if measurement.qubits[0] in step.qubits]

    def end(self, is_over, by_measurement=False):
        def turn(m):
            return [each for each in self.waiting if each.qubits == m.qubits].index(m)

        while first := next(filter(is_over, self.waiting), None):
            apart = by_measurement and first.run != self.run
            peers = [m for m in self.waiting if turn(m) == turn(first)]
            bit_of = {m.qubits[0]: m.bits[0] for m in peers if not (apart and m.run == self.run)}
            linked = set(first.qubits)
            for qubits in [*self.noise.readouts] * len(self.noise.readouts):
                if linked.intersection(qubits):
                    linked |= bit_of.keys() & qubits
            self.steps += misreads({qubit: bit_of[qubit] for qubit in linked}, self.noise)
            self.waiting = [m for m in self.waiting if m not in peers or m.qubits[0] not in linked]


def before_terminal(steps):
    """The steps that are left when the terminal measurements are taken out."""
    terminal = {step for step in steps if step.kind == "measure"}

    def source(step, shares):
        earlier = reversed(steps[: steps.index(step)])
        return next((m for m in earlier if m.kind == "measure" and shares(m)), None)

    def blocks(step, m):
        if step.kind == "misread":
            sources = {source(step, lambda each, bit=bit: each.bits == [bit]) for bit in step.bits}
            return m in sources and not sources <= terminal
        if m.bits[0] in step.bits or m.qubits[0] not in step.qubits:
            return m.bits[0] in step.bits
        if step.kind == "idle":
            later = steps[steps.index(step) :]
            return any(each.kind == "measure" and each.qubits == m.qubits for each in later)
        return step not in terminal or step.data is not None

    def is_left_out(step):
        idle = step.kind == "idle"
        return step in terminal or (
            idle and source(step, lambda m: m.qubits == step.qubits) in terminal
        )

    while blocked := {
        m for m in terminal if any(blocks(step, m) for step in steps[steps.index(m) + 1 :])
    }:
        terminal -= blocked
    return [step for step in steps if not is_left_out(step)]


def evolved(states, kraus, qubits):
    identity = Operator(np.eye(states.shape[-1]))
    wide = [identity.compose(Operator(matrix), qubits).data for matrix in kraus]
    return sum(matrix @ states @ matrix.conj().T for matrix in wide)


def act(steps, states):
    """Applies steps to states[value of the clbits, row, column]."""
    values = np.arange(len(states))
    for step in steps:
        others = values & ~sum(1 << bit for bit in step.bits)
        after = np.zeros_like(states)
        if step.kind == "measure":
            noisy = states if step.data is None else evolved(states, step.data, step.qubits)
            for outcome, projector in enumerate(PROJECTORS):
                part = evolved(noisy, [projector], step.qubits)
                np.add.at(after, others | outcome << step.bits[0], part)
        elif step.kind == "misread":
            true = sum((values >> bit & 1) << k for k, bit in enumerate(step.bits))
            for recorded, chances in enumerate(step.data.T):
                written = sum((recorded >> k & 1) << bit for k, bit in enumerate(step.bits))
                np.add.at(after, others | written, chances[true, None, None] * states)
        elif step.kind == "if":
            bit, value, inner = step.data
            taken = ((values >> bit & 1) == value)[:, None, None]
            after = act(inner, states * taken) + states * ~taken
        else:
            after = evolved(states, step.data, step.qubits)
        states = after
    return states


def exact(circuit, values, noise):
    """The probability of each value of the clbits, and the state that observables see."""
    width, bits = circuit.num_qubits, circuit.num_clbits
    steps = Reader(circuit, values, noise, range(width), range(bits)).steps
    start = np.zeros((2**bits, 2**width, 2**width), complex)
    start[0, 0, 0] = 1
    chances = np.trace(act(steps, start), axis1=1, axis2=2).real
    return chances, act(before_terminal(steps), start).sum(axis=0)
