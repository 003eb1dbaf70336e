"""The flat list of operations that a circuit and its noise are lowered to.

Qubits are positions in `circuit.qubits`. Matrices are complex128 and little-endian: the first
qubit of an operation is the least significant bit of a matrix index. Classical memory is one row
of bits: the circuit's clbits first, then the bits of its variables.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend.expressions import Assign
from qiskit_numu.noise.forms import Channel

# An array, or a function that makes one from the parameter values, ordered as `circuit.parameters`.
Bindable = np.ndarray | Callable[[np.ndarray], np.ndarray]


class Gate(NamedTuple):
    """A dense unitary."""

    qubits: tuple[int, ...]
    matrix: Bindable


class ProductSum(NamedTuple):
    """A wide unitary Σ_t ⊗_k terms[t, k], where terms[t, k] is 2×2 and acts on `qubits[k]`."""

    qubits: tuple[int, ...]
    terms: Bindable


class Noise(NamedTuple):
    """A channel."""

    qubits: tuple[int, ...]
    channel: Channel


class Measure(NamedTuple):
    """A measurement in the Z basis, written to a bit."""

    qubit: int
    bit: int


class Reset(NamedTuple):
    """A return to |0⟩."""

    qubit: int


class Readout(NamedTuple):
    """Redraws bits from probabilities[true, recorded]; `bits[0]` is the least significant."""

    bits: tuple[int, ...]
    probabilities: np.ndarray


class LayerEnd(NamedTuple):
    """The end of a layer that every trajectory passes exactly once, after the layer's noise."""


class Match(NamedTuple):
    """True when each of the bits has its value."""

    bits: tuple[int, ...]
    values: tuple[int, ...]


class TruthTable(NamedTuple):
    """True when the entry indexed by the bits is; `bits[0]` is the least significant."""

    bits: tuple[int, ...]
    table: tuple[bool, ...]


class Label(NamedTuple):
    """A place to jump to."""

    name: int


class Jump(NamedTuple):
    """Goes to a label when the condition's truth equals `when`, or always if there is none.

    A backward jump counts towards the limit on loop iterations.
    """

    label: int
    condition: Match | TruthTable | None = None
    when: bool = True


class Compute(NamedTuple):
    """A classical assignment. Python calls `function` to edit the uint8 row of bits in place."""

    function: Assign


class Inspect(NamedTuple):
    """Reads the state for a save, as its `SaveRequest` asks."""

    request: Any


class SetState(NamedTuple):
    """Replaces the state by an MPS or MPDO, with a tensor for each qubit as in `states`."""

    tensors: tuple[np.ndarray, ...]


ON_QUBITS = (Gate, ProductSum, Noise)  # the kinds that have `qubits`
_Quantum = Gate | ProductSum | Noise | Measure | Reset
_Classical = Readout | Label | Jump | Compute
Operation = _Quantum | _Classical | LayerEnd | Inspect | SetState


@dataclass(eq=False)
class LoweredCircuit:
    """A circuit with its noise in place.

    Attributes:
        num_qubits: the circuit's width, idle qubits included.
        num_clbits: how many of the bits are reported.
        num_bits: clbits, variables and temporaries together.
        body: all that precedes the terminal measurements. Observables see the state after it.
        measurement_noise: the channels that the noise model puts before terminal measurements.
        measurements: the terminal measurements. No bit occurs twice; a qubit may.
        readouts: the readout errors of the terminal measurements, on those bits alone.
        global_phase: a 0-d array.
        has_counts: whether anything in the circuit writes a clbit.
        channels_placed: how many errors the noise model and the circuit placed.
        warnings: messages for the user, such as noise that matched nothing.
        ends_monitored: whether some terminal measurements look like the last round of a monitored
            circuit, and not like a final readout. The entanglement record misses their effect.
        active: the qubits that are acted on, in order; at least one. `simplify` fills this in.
    """

    num_qubits: int
    num_clbits: int
    num_bits: int
    body: list[Operation] = field(default_factory=list)
    measurement_noise: list[Noise] = field(default_factory=list)
    measurements: list[Measure] = field(default_factory=list)
    readouts: list[Readout] = field(default_factory=list)
    global_phase: Bindable = field(default_factory=lambda: np.zeros(()))
    has_counts: bool = False
    channels_placed: int = 0
    warnings: list[str] = field(default_factory=list)
    ends_monitored: bool = False
    active: tuple[int, ...] = ()
