"""Vectors laid side by side, so that one pack holds an element of several of them.

A strip [length, width] is two packs wide. Projecting a direction out of all its vectors then needs
no sum across a pack and no partial pack, and the strip stays in the first-level cache.
"""

from qiskit_numu.jit.kernels import inlined
from qiskit_numu.jit.simd import (
    add_imaginary,
    add_scaled,
    add_squares,
    join_parts,
    load,
    pack_size,
    store,
    zero_pack,
)
from qiskit_numu.jit.structs import Scalars


@inlined
def strip_width(array: Scalars) -> int:
    """How many vectors a strip holds."""
    return 2 * pack_size(array)


@inlined
def project_out(strip: Scalars, direction: Scalars, length: int, sums: Scalars) -> None:
    """Replace each vector x by x − ⟨direction, x⟩ · direction.

    `sums` receives those overlaps and then the new squared norms, each split over the real and
    imaginary part of its element.
    """
    pack = pack_size(strip)
    a = b = a_imag = b_imag = zero_pack(strip)
    for i in range(length):
        x, y = load(strip, 2 * i * pack, pack), load(strip, (2 * i + 1) * pack, pack)
        element = direction[i]
        a, b = add_scaled(a, element.real, x), add_scaled(b, element.real, y)
        a_imag, b_imag = add_imaginary(a_imag, element, x), add_imaginary(b_imag, element, y)
    a, b = join_parts(a, -1.0, a_imag), join_parts(b, -1.0, b_imag)
    store(sums, 0, pack, a)
    store(sums, pack, pack, b)
    a_weight = b_weight = zero_pack(strip)
    a, b = add_scaled(a_weight, -1.0, a), add_scaled(b_weight, -1.0, b)
    for i in range(length):
        x = add_scaled(load(strip, 2 * i * pack, pack), direction[i], a)
        y = add_scaled(load(strip, (2 * i + 1) * pack, pack), direction[i], b)
        store(strip, 2 * i * pack, pack, x)
        store(strip, (2 * i + 1) * pack, pack, y)
        a_weight, b_weight = add_squares(a_weight, x), add_squares(b_weight, y)
    store(sums, 2 * pack, pack, a_weight)
    store(sums, 3 * pack, pack, b_weight)
