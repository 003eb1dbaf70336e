"""Contractions of an MPS or MPDO up to each bond. The block must cover one site, and is unchanged.

Each bond has room for four arrays:

- GRAM [bra, ket]: the contraction with its conjugate of the side that holds the block. The other
  side is orthonormal, so this is the reduced state on the bond, and its eigenvalues are the squared
  Schmidt values.
- WALK: the contraction from the left of an observable's term, as far as this bond.
- LEFT_TRACE and RIGHT_TRACE, for an MPDO: the vectors left by tracing out all sites on that side.
"""

import math

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Buffer, Floats, Ints, Scalars, Struct, copy, take
from qiskit_numu.linalg import matrices
from qiskit_numu.linalg.matrices import Matrix
from qiskit_numu.linalg.workspace import loop_cost, product_cost
from qiskit_numu.methods.mps.kernels.canonical import Mps, Tensor, oriented, outward

GRAM, WALK, LEFT_TRACE, RIGHT_TRACE = range(4)


class Environments(Struct):
    """Room on every bond for two matrices and two vectors, in the order above."""

    mps: Mps
    data: Buffer
    starts: Ints  # [bond]
    bonds: Ints  # [bond], their dimensions
    scales: Floats  # [site], what the trace vectors were divided by there


@kernel
def lay_out(environments: Environments) -> bool:
    """Read the bond dimensions and say whether there is room. If not, ask for it."""
    mps, centre, bonds = environments.mps, environments.mps.centre, environments.bonds
    for site in range(mps.num_sites):
        tensor = outward(mps, site)
        is_rightward = site > centre.low or (site == centre.low and centre.direction > 0)
        bonds[site] = tensor.first if is_rightward else tensor.last
    bonds[mps.num_sites], total = 1, 0
    for bond in range(mps.num_sites + 1):
        environments.starts[bond] = total
        total += 2 * bonds[bond] * (bonds[bond] + 1)
    mps.needs.environments = total
    return total <= len(environments.data)


@inlined
def at(environments: Environments, kind: int, bond: int) -> Scalars:
    """One of the four arrays on a bond."""
    size = environments.bonds[bond]
    offset = kind * size * size if kind <= WALK else (2 * size + kind - LEFT_TRACE) * size
    count = size * size if kind <= WALK else size
    return take(environments.data[environments.starts[bond] + offset :], count)


@kernel
def enter(mps: Mps, environment: Scalars, tensor: Tensor) -> Scalars:
    """Contract an environment with a ket tensor, into the workspace."""
    data, first, last = tensor
    out = take(mps.space.basis, first * mps.dim * last)
    matrices.multiply(out, Matrix(environment, first, first), data, mps.dim * last)
    return out


@kernel
def close(out: Scalars, mps: Mps, bra: Tensor, ket: Scalars) -> None:
    """Finish the next environment: contract the first two legs of a bra and a ket."""
    rows = bra.first * mps.dim
    scratch = take(mps.space.operand, rows * bra.last)
    matrices.multiply_adjoint(out, Matrix(bra.data, rows, bra.last), ket, scratch)
    mps.meter.work += 2.0 * product_cost(bra.last, rows, bra.last)


@kernel
def compute_gram(environments: Environments, part: int) -> None:
    """Fill in GRAM on one bond. Call it for `part` = 0 to `num_sites`: outward from the centre."""
    mps, centre = environments.mps, environments.mps.centre.low
    site, direction = (centre - part, -1) if part <= centre else (part - 1, 1)
    tensor, far = oriented(mps, site, direction), site + (direction > 0)
    ket = tensor.data
    if site != centre:
        ket = enter(mps, at(environments, GRAM, far - direction), tensor)
    close(at(environments, GRAM, far), mps, tensor, ket)


@kernel
def compute_traces(environments: Environments) -> float:
    """Fill in an MPDO's trace vectors, scaled so that left · right = 1, and return its trace."""
    mps, scales = environments.mps, environments.scales
    logarithm = mps.totals.log_norm
    at(environments, RIGHT_TRACE, mps.num_sites)[0] = 1.0
    for site in range(mps.num_sites - 1, -1, -1):
        data, first, last = oriented(mps, site, 1)
        out, right = at(environments, RIGHT_TRACE, site), at(environments, RIGHT_TRACE, site + 1)
        for i in range(first):
            out[i] = matrices.overlap(data[i * 4 * last :], right, last)
        scales[site] = math.sqrt(matrices.weight(out, first))
        matrices.scale(out, 1.0 / scales[site], out, first)
        logarithm += math.log(scales[site])
    sign = at(environments, RIGHT_TRACE, 0)
    copy(at(environments, LEFT_TRACE, 0), sign, 1)
    for site in range(mps.num_sites):
        data, first, last = oriented(mps, site, 1)
        out, left = at(environments, LEFT_TRACE, site + 1), at(environments, LEFT_TRACE, site)
        matrices.combine_rows(out, left, Matrix(data, first, last), 4 * last)
        matrices.scale(out, 1.0 / scales[site], out, last)
        mps.meter.work += loop_cost(4 * first * last)
    return sign[0] * math.exp(logarithm)


@kernel
def advance_trace(environments: Environments, site: int, left: Floats, letter: Floats) -> None:
    """Contract a left vector with an MPDO's site and an operator's four Pauli parts, into WALK."""
    mps = environments.mps
    data, first, last = oriented(mps, site, 1)
    parts, out = take(mps.space.basis, 4 * last), at(environments, WALK, site + 1)
    matrices.multiply(parts, Matrix(left, 1, first), data, 4 * last)
    matrices.multiply(out, Matrix(letter, 1, 4), parts, last)
    matrices.scale(out, 1.0 / environments.scales[site], out, last)
    mps.meter.work += product_cost(1, first, 4 * last)
