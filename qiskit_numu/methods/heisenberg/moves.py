"""What the network's kernels are told to do."""

from typing import NamedTuple

# Two legs come before those of the qubits and the bonds. The first always has size 1. The second
# carries the open index of an MPO from one qubit to the next.
NO_LEG, CARRY, FIRST_QUBIT = range(3)


class Move(NamedTuple):
    """A matrix on the legs of two sites, or of one if they are the same.

    Attributes:
        bond: the leg between them.
        matrix: the offset of [(first, second, carry), (first, second)].
        first_size, second_size: those of their legs afterwards: 4, or 1 once a qubit is *closed*,
            that is, contracted with |0⟩ because it has no earlier gate.
        carry_size: the size of an MPO's open index, which is left at the second site.
        takes_carry: whether the first leg is such an index, and not that site's qubit.
        span: for the first move of a gate, how many it has.
    """

    first: int
    second: int
    bond: int
    matrix: int
    first_size: int = 1
    second_size: int = 4
    carry_size: int = 1
    takes_carry: bool = False
    span: int = 1
