"""Contractions of the chain from its ends, while the block covers one site. They change nothing.

A *Gram environment* [bra, ket] is the reduced state on a bond. On its other side the train is
orthonormal, so its eigenvalues are the squared Schmidt values. An MPDO also has *trace vectors*:
all that lies left, or right, of a bond, traced out.
"""

import math

from qiskit_numu.jit.buffers import Buffer, take
from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Floats, Ints, Scalars, Struct, copy
from qiskit_numu.linalg.matrices import (
    Matrix,
    combine_rows,
    multiply,
    multiply_adjoint,
    overlap,
    scale,
    weight,
)
from qiskit_numu.linalg.workspace import loop_cost, product_cost
from qiskit_numu.methods.mps.kernels.canonical import Chain, Tensor, heading, outward

GRAM, WALK, LEFT_TRACE, RIGHT_TRACE = range(4)


class Environments(Struct):
    """Room on every bond for two matrices and two vectors, in the order above."""

    chain: Chain
    data: Buffer
    starts: Ints  # [bond]
    bonds: Ints  # [bond], their dimensions
    scales: Floats  # [site], what the trace vectors were divided by there


@kernel
def lay_out(environments: Environments) -> bool:
    """Read the bond dimensions and say whether there is room. If not, ask for it."""
    chain, centre, bonds = environments.chain, environments.chain.centre, environments.bonds
    for site in range(chain.num_sites):
        tensor = outward(chain, site)
        is_rightward = site > centre.low or (site == centre.low and centre.facing > 0)
        bonds[site] = tensor.first if is_rightward else tensor.last
    bonds[chain.num_sites], total = 1, 0
    for bond in range(chain.num_sites + 1):
        environments.starts[bond] = total
        total += 2 * bonds[bond] * (bonds[bond] + 1)
    chain.needs.environments = total
    return total <= len(environments.data)


@inlined
def at(environments: Environments, kind: int, bond: int) -> Scalars:
    """One of the four arrays on a bond."""
    size = environments.bonds[bond]
    offset = kind * size * size if kind <= WALK else (2 * size + kind - LEFT_TRACE) * size
    count = size * size if kind <= WALK else size
    return take(environments.data[environments.starts[bond] + offset :], count)


@kernel
def enter(chain: Chain, environment: Scalars, tensor: Tensor) -> Scalars:
    """Contract an environment with a ket tensor, into the workspace."""
    data, first, last = tensor
    out = take(chain.space.basis, first * chain.dim * last)
    multiply(out, Matrix(environment, first, first), data, chain.dim * last)
    return out


@kernel
def close(out: Scalars, chain: Chain, bra: Tensor, ket: Scalars) -> None:
    """Finish the next environment: contract the first two legs of a bra and a ket."""
    rows = bra.first * chain.dim
    scratch = take(chain.space.operand, rows * bra.last)
    multiply_adjoint(out, Matrix(bra.data, rows, bra.last), ket, scratch)
    chain.meter.work += 2.0 * product_cost(bra.last, rows, bra.last)


@kernel
def compute_gram(environments: Environments, part: int) -> None:
    """Parts 0 to `num_sites` fill in the Gram environments, outward from the centre."""
    chain, centre = environments.chain, environments.chain.centre.low
    site, direction = (centre - part, -1) if part <= centre else (part - 1, 1)
    tensor, far = heading(chain, site, direction), site + (direction > 0)
    ket = tensor.data
    if site != centre:
        ket = enter(chain, at(environments, GRAM, far - direction), tensor)
    close(at(environments, GRAM, far), chain, tensor, ket)


@kernel
def compute_end_grams(environments: Environments, part: int) -> None:
    """For a chain that is not orthonormal: contract it inward from both ends, in the same parts.

    GRAM receives the overlaps of the basis to the left of each bond, and WALK those to its right.
    """
    chain = environments.chain
    for kind, direction, bond in ((GRAM, 1, part), (WALK, -1, chain.num_sites - part)):
        out, size = at(environments, kind, bond), environments.bonds[bond]
        out[0] = 1.0
        if part > 0:
            tensor = heading(chain, bond - (direction > 0), direction)
            close(
                out, chain, tensor, enter(chain, at(environments, kind, bond - direction), tensor)
            )
            scale(out, 1.0 / math.sqrt(weight(out, size * size)), out, size * size)


@kernel
def compute_traces(environments: Environments) -> float:
    """Fill in an MPDO's trace vectors, scaled so that left · right = 1, and return its trace."""
    chain, scales = environments.chain, environments.scales
    logarithm = chain.totals.log_norm
    at(environments, RIGHT_TRACE, chain.num_sites)[0] = 1.0
    for site in range(chain.num_sites - 1, -1, -1):
        data, first, last = heading(chain, site, 1)
        out, right = at(environments, RIGHT_TRACE, site), at(environments, RIGHT_TRACE, site + 1)
        for i in range(first):
            out[i] = overlap(data[i * 4 * last :], right, last)
        scales[site] = math.sqrt(weight(out, first))
        scale(out, 1.0 / scales[site], out, first)
        logarithm += math.log(scales[site])
    sign = at(environments, RIGHT_TRACE, 0)
    copy(at(environments, LEFT_TRACE, 0), sign, 1)
    for site in range(chain.num_sites):
        data, first, last = heading(chain, site, 1)
        out, left = at(environments, LEFT_TRACE, site + 1), at(environments, LEFT_TRACE, site)
        combine_rows(out, left, Matrix(data, first, last), 4 * last)
        scale(out, 1.0 / scales[site], out, last)
        chain.meter.work += loop_cost(4 * first * last)
    return sign[0] * math.exp(logarithm)


@kernel
def advance_trace(environments: Environments, site: int, left: Floats, letter: Floats) -> None:
    """Carry a vector over an MPDO's site and a letter's four Pauli coefficients, into WALK."""
    chain = environments.chain
    data, first, last = heading(chain, site, 1)
    parts, out = take(chain.space.basis, 4 * last), at(environments, WALK, site + 1)
    multiply(parts, Matrix(left, 1, first), data, 4 * last)
    multiply(out, Matrix(letter, 1, 4), parts, last)
    scale(out, 1.0 / environments.scales[site], out, last)
    chain.meter.work += product_cost(1, first, 4 * last)
