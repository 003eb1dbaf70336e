"""The pass that applies a matrix too wide for the registers."""

from qiskit_numu.jit.buffers import take
from qiskit_numu.jit.lanes import count_ones
from qiskit_numu.linalg.matrices import Matrix, multiply
from qiskit_numu.methods.dense.kernels.state import (
    Dense,
    Share,
    deposit,
    dim_of,
    element,
    next_within,
    set_element,
)


def multiply_tiles(dense: Dense, share: Share) -> int:
    """Gather each tile as a slab, whose rows run over the matrix's sites."""
    offsets, each, rows = share.offsets, dim_of(dense) // 2, 1
    offsets[0] = 0
    for k in range(dense.count * each):
        for row in range(rows):
            offsets[rows + row] = offsets[row] | 1 << dense.wide_sites[k // each] * each + k % each
        rows *= 2
    across = dense.tile_bits ^ offsets[rows - 1]
    columns = 1 << count_ones(across)
    slab = take(share.slabs, 2 * rows * columns)
    image = slab[rows * columns :]
    for number in range(share.first, share.last):
        corner, index = deposit(number, ~dense.tile_bits), 0
        for column in range(columns):
            for row in range(rows):
                slab[row * columns + column] = element(dense, corner | offsets[row] | index)
            index = next_within(index, across)
        multiply(image, Matrix(dense.wide, rows, rows), slab, columns)
        for column in range(columns):
            for row in range(rows):
                set_element(dense, corner | offsets[row] | index, image[row * columns + column])
            index = next_within(index, across)
    return 0
