"""The steps that programs are made of.

The state has a *site* for each active qubit; idle ones have none. The *block* is the sites that
steps can act on at present. A matrix on several sites is row-major. Its most significant digit
belongs to the lowest site if the step's `direction` is +1, and to the highest if it is −1.
A dense state is all one block. There a step lists its sites at `indices`, the least
significant first.
"""

from typing import NamedTuple

LOOP_LIMIT = 100_000  # backward jumps in one trajectory

# The codes of steps, with the fields that each reads. The kinds of choice come first:
# DRAW_PAULI    by `count` probabilities at `reals`; `indices` has `width` sites, then the letters
# DRAW_UNITARY  by `count` probabilities at `reals`, among the matrices at `scalars`, in the block
# DRAW_KRAUS    among `count` operators mixed by `rule`, in the block; the outcome goes to `target`.
#               If `reals` is not NONE, it has lower bounds on their probabilities, then 1 − the sum
GATE = 3  # apply the matrix at `scalars`, in the block; a one-site isometry may be anywhere
READOUT = 4  # redraw the `width` bits at `indices` from the matrix at `reals`
JUMP = 5  # go to `target` if the `width` bits at `indices` equal the next `width` is `count`
JUMP_TABLE = 6  # go to `target` if the table after the `width` bits at `indices` holds `count`
HOST = 7  # let Python do `host_calls[target]`
END = 8
# Each kind of state runs the rest in its own way.
FOCUS = 9  # make the block cover `width` sites from `site`; if `count`, truncate every bond passed
MPO = 10  # apply one tensor of an MPO to `site`, with `count` and `target` for its two ranks
SNAPSHOT = 11  # record snapshot number `target`
SAMPLE = 12  # draw the shots from `count` sites
ADD_SITE = 13  # put a new site in |0⟩ into the block, before `site`
DROP_SITE = 14  # take `site`, which is in the block and in |0⟩ or |1⟩, out of the state
NO_JUMP = 15  # if the next `count` draws are below `reals`, act as a GATE, and skip `target` steps

NONE = -1
USER_RULE = -2  # as a `rule`: ask the `Unraveling` of the settings


class Step(NamedTuple):
    """`scalars`, `reals` and `indices` are offsets into those pools."""

    code: int
    site: int = 0
    width: int = 0
    direction: int = 1
    count: int = 0  # type: ignore[assignment]
    target: int = NONE
    scalars: int = 0
    reals: int = 0
    indices: int = 0
    rule: int = NONE  # an index into `rules`
    angles: int = NONE  # where `scalars` has the first row of a mixing to record
    hint: int = NONE  # where `scalars` has something that the rule wants to know
