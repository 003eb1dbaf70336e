"""A compiled circuit: instructions and the pools of numbers that they point into.

The sites of the chain hold the circuit's active qubits; idle ones have none. A matrix on several
sites is row-major. Its most significant digit belongs to the lowest site if the instruction's
`direction` is +1, and to the highest if it is −1.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

LOOP_LIMIT = 100_000  # backward jumps in one trajectory

# Instruction codes, with the fields that each reads. "In the block" means after a FOCUS.
FOCUS = 0  # make the block cover `width` sites from `site`; if `count`, truncate every bond passed
GATE = 1  # apply the matrix at `scalars`, in the block; a one-site isometry may be anywhere
STRING = 2  # apply one tensor of an MPO to `site`, with `count` and `target` for its two ranks
PAULIS = 3  # draw from `count` probabilities at `reals`; `indices`: `width` sites, then the letters
UNITARIES = 4  # draw from `count` probabilities at `reals`, and apply that matrix, in the block
KRAUS = 5  # sample `count` operators in the block, mixed by `rule`; write the outcome to `target`
READOUT = 6  # redraw the `width` bits at `indices` from the matrix at `reals`
JUMP = 7  # go to `target` if the `width` bits at `indices` equal the next `width` is `count`
JUMP_TABLE = 8  # go to `target` if the table after the `width` bits at `indices` holds `count`
HOST = 9  # let Python do `Program.host_calls[target]`
SNAPSHOT = 10  # record snapshot number `target`; the block covers one site
SAMPLE = 11  # draw the shots from `count` sites; the block covers one end of the chain
END = 12

NONE = -1
USER_RULE = -2  # as a `rule`: ask `Program.user_rule`


class Step(NamedTuple):
    """One instruction. `scalars`, `reals` and `indices` are offsets into those pools."""

    code: int
    site: int = 0
    width: int = 0
    direction: int = 1
    count: int = 0  # type: ignore[assignment]
    target: int = NONE
    scalars: int = 0
    reals: int = 0
    indices: int = 0
    rule: int = NONE  # an index into `Program.rules`
    angles: int = NONE  # where `scalars` has the first row of a mixing to record
    hint: int = NONE  # where `scalars` has something that the rule wants to know


# The one-qubit operators that observables are made of, and the four that PAULIS draws from.
LETTERS = "IXYZ01+-rl"
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LETTER_MATRICES = np.array(
    [*_PAULIS, *((_PAULIS[0] + sign * _PAULIS[k]) / 2 for k in (3, 1, 2) for sign in (1, -1))]
)


class Terms(NamedTuple):
    """Observables as sums of products on consecutive sites, sorted to share their beginnings.

    Attributes:
        table: [term, 5] of observable, first site, length, how many sites are as in the term
            before, and the offset of its letters.
        coefficients: [term].
        letters: indices into `LETTERS`.
        ranges: [snapshot, 2], the terms to use there; the order of the qubits may differ.
        constants: [observable], the part that needs no contraction.
    """

    table: np.ndarray
    coefficients: np.ndarray
    letters: np.ndarray
    ranges: np.ndarray
    constants: np.ndarray


class Terminal(NamedTuple):
    """The terminal measurements.

    Attributes:
        starts: [site + 1]; site i is written to the clbits `bits[starts[i] : starts[i + 1]]`.
        bits: those clbits, followed by those of measured idle qubits.
        readouts: a table of READOUT steps, drawn for every shot.
    """

    starts: np.ndarray
    bits: np.ndarray
    readouts: np.ndarray


class Show(NamedTuple):
    """A host call that shows the state to the monitor; `order` has the qubit at each site."""

    request: Any
    order: tuple[int, ...]


class Load(NamedTuple):
    """A host call that replaces the state by right-canonical tensors [left, physical, right]."""

    tensors: tuple[np.ndarray, ...]
    log_norm: float


@dataclass(frozen=True)
class Program:
    """Everything that a worker needs. It pickles if its host calls and user rule do."""

    method: str
    unraveling: str  # the name of the one really used
    substitutes: tuple[str, ...]  # notes on channels that it had no rule for
    num_qubits: int
    num_clbits: int
    num_bits: int
    has_counts: bool
    active: tuple[int, ...]  # where the sites lie among the circuit's qubits
    qubit_order: np.ndarray  # [snapshot, position], idle qubits included
    global_phase: float

    steps: np.ndarray  # [instruction, field of Step]
    scalars: np.ndarray
    reals: np.ndarray
    indices: np.ndarray
    terminal: Terminal
    terms: Terms
    host_calls: tuple[Any, ...]  # each a Show, a Load, or a function that edits the bits
    rules: tuple[str, ...]
    user_rule: Any
    operator_room: int  # elements in the largest matrix or set of Kraus operators

    max_bond_dimension: int | None
    truncation_threshold: float
    entanglement_samples: int
    schmidt_tolerance: float
    record_angles: bool

    deterministic: bool  # nothing is drawn before the terminal measurements
    exact: bool  # an MPDO that follows every branch, weighted by its probability
    branches: int  # at most so many, if exact
    cost: float  # a static upper estimate of the seconds per trajectory
    bond_bound: int

    @property
    def scalar(self) -> type:
        """The type of the tensors' elements."""
        return float if self.method == "mpdo" else complex

    @property
    def num_snapshots(self) -> int:
        """How many snapshots a trajectory takes, the final one included."""
        return len(self.qubit_order)

    @property
    def num_observables(self) -> int:
        """How many observables each snapshot evaluates."""
        return len(self.terms.constants)

    @property
    def requests(self) -> tuple[Any, ...]:
        """What the program's saves will ask of the monitor."""
        return tuple(call.request for call in self.host_calls if isinstance(call, Show))
