"""What the operations on a network leave behind for a gradient; see `reverse`."""

from qiskit_numu.jit.buffers import FloatBuffer, take
from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.structs import Floats, Struct, copy

# Each operation first takes its tensors out, and then notes itself.
TAKE, PERMUTE, RESIZE, WITHIN, MERGE, UPDATE = range(6)
ROWS_AT_ONCE = 4


class Note(Struct):
    """One row of the tape. Its numbers begin at `start`.

    TAKE has the tensor of `node` as [rows, length]. Its two legs have the sizes `first` and
    `second`, and had the strides `first_stride` and `second_stride` in the tensor.

    WITHIN has a gate with so many `rows`. MERGE has the bond's weights. UPDATE has the bond's
    `rows` old weights, its `length` new ones, and both new tensors, whose legs have the sizes
    `first` and `second`. The results of MERGE and UPDATE were multiplied by `factor`.
    """

    kind: int
    node: int
    start: int
    rows: int
    length: int
    first: int
    second: int
    first_stride: int
    second_stride: int
    gate: int  # its offset among the route's matrices, or −1
    factor: float


class Tape(Struct):
    """It is written only if it `is_on`."""

    is_on: int
    notes: Note
    num_notes: int
    capacity: int  # of the notes
    numbers: FloatBuffer
    used: int
    wanted: int  # the numbers asked for with GROW
    gate: int  # that of the present move


@kernel
def tape_fits(tape: Tape, numbers: int) -> bool:
    """Whether there is room for one operation's notes. If not, ask for it."""
    tape.wanted = tape.used + numbers
    fits = tape.wanted <= len(tape.numbers) and tape.num_notes + ROWS_AT_ONCE <= tape.capacity
    return fits or not tape.is_on


@kernel
def add_note(tape: Tape, kind: int, node: int) -> Note:
    """A new row, whose numbers are those that are kept next."""
    note = tape.notes[tape.num_notes]
    tape.num_notes += 1
    note.kind, note.node, note.start, note.gate = kind, node, tape.used, tape.gate
    return note


@kernel
def keep(tape: Tape, data: Floats, size: int) -> None:
    """Append some numbers."""
    copy(take(tape.numbers[tape.used :], size), data, size)
    tape.used += size
