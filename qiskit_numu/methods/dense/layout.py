"""How a dense state lies in memory: as one array of reals, whose index is read bit by bit.

A pure state has site s at bit s. The highest bit tells real parts from imaginary ones. A density
operator holds tr(Pρ) for each Pauli string P, with I, X, Y, Z as 0 to 3 in bits 2s and 2s + 1.
So for both, a gate is a matrix on some bits. An *element* is an amplitude or a tr(Pρ).

A *pass* goes over the whole state. It is divided into *tiles*, each of which fits in a core's
cache. Tiles do not depend on the number of threads, and so neither does any result.
"""

from typing import NamedTuple

import numpy as np

FEWEST_BITS = 8  # smaller states are padded with zeros, to fill the registers that a gate works on
UNTILED_BITS = 17  # up to here, gates treat the whole state as one tile
TILE_BITS = 16  # a larger state has tiles of 2^TILE_BITS reals
RUN_BITS = 7  # a tile always has these lowest bits, so that it lies in long runs
GATE_BITS = 4  # of the widest matrix that is applied in registers

# The step that only a dense state has.
FLUSH = 100  # apply all pending gates


class DenseLayout(NamedTuple):
    """The sizes of a state."""

    num_sites: int
    is_density: bool
    is_single: bool

    @property
    def dim(self) -> int:
        """The elements for each site."""
        return 4 if self.is_density else 2

    @property
    def bits(self) -> int:
        """log2 of the length of the array."""
        return max(2 * self.num_sites if self.is_density else self.num_sites + 1, FEWEST_BITS)

    @property
    def elements(self) -> int:
        """The number of elements, including the padding."""
        return 1 << self.bits - (not self.is_density)

    @property
    def real(self) -> type:
        """The type of the array."""
        return np.float32 if self.is_single else float

    @property
    def nbytes(self) -> int:
        """The size of the array."""
        return (4 if self.is_single else 8) << self.bits

    @property
    def copy_bytes(self) -> int:
        """The size of the elements in double precision."""
        return 8 << self.bits

    @property
    def always_in_tile(self) -> int:
        """The mask of the index bits that vary within every tile, whatever the gates."""
        return (1 << RUN_BITS) - 1 | (0 if self.is_density else self.elements)
