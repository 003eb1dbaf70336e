"""The kinds of step that programs are made of.

The state has a *site* for each active qubit; idle ones have none. The *block* is the open sites at
the centre of an MPS, on which steps can act at present. A matrix on several sites is row-major. Its
most significant digit belongs to the lowest site if the step's `direction` is +1, and to the
highest if it is −1. A dense state has no block, so a step can act on any sites. It lists them at
`indices`, the least significant first.
"""

from typing import NamedTuple

LOOP_LIMIT = 100_000  # backward jumps in one trajectory

# The codes of steps, with the fields that each reads. `unravelings.unravel` defines 0 to 2:
# DRAW_PAULI    by `count` probabilities at `reals`; `indices` has `width` sites, then the letters
# DRAW_UNITARY  by `count` probabilities at `reals`, among the matrices at `scalars`, in the block
# DRAW_KRAUS    among `count` Kraus operators at `scalars`, in the block. A measurement writes the
#               outcome to bit `target`. Unless `reals` is NONE, it has lower bounds on the
#               probabilities, followed by 1 − their sum.
GATE = 3  # apply the matrix at `scalars`, in the block; a one-site isometry may be anywhere
READOUT = 4  # redraw the `width` bits at `indices` from the matrix at `reals`
# A jump goes to step `target` if its condition on the `width` bits at `indices` equals `count`.
JUMP = 5  # the condition is that those bits have the values which follow them in `indices`
JUMP_TABLE = 6  # the condition is looked up in the truth table which follows them
HOST = 7  # let Python do `host_calls[target]`
END = 8
# Each kind of state runs the rest in its own way.
FOCUS = 9  # make the block cover `width` sites from `site`; if `count`, truncate every bond passed
MPO = 10  # apply one tensor of an MPO to `site`, with bonds `count` before it and `target` after
SNAPSHOT = 11  # record snapshot number `target`
SAMPLE = 12  # draw the shots from `count` sites
ADD_SITE = 13  # put a new site in |0⟩ into the block, before `site`
DROP_SITE = 14  # take `site`, which is in the block and in |0⟩ or |1⟩, out of the state

NONE = -1
USER_UNRAVELING = -2  # as a step's `unraveling`: Python asks the user's `Unraveling`


class Step(NamedTuple):
    """One entry of a program. `scalars`, `reals` and `indices` are pool offsets."""

    code: int
    site: int = 0
    width: int = 0
    direction: int = 1
    count: int = 0  # type: ignore[assignment]
    target: int = NONE
    scalars: int = 0
    reals: int = 0
    indices: int = 0
    unraveling: int = NONE  # an index into the program's adaptive `unravelings`
    angles: int = NONE  # where `scalars` has the first row of the mixing, if angles are recorded
    hint: int = NONE  # where `scalars` has the mixing that the adaptive unraveling starts from
    starts_with_identity: int = False  # whether a draw's first outcome changes nothing
