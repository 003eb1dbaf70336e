"""The bases that an observable is truncated in, chosen to suit the state that it will meet.

In the Pauli basis, truncation minimises the error on a state drawn at random. That can drop all
that matters: the AND of 40 qubits has a weight of 2⁻⁴⁰ there, and the value 1 if all are set. So
each qubit has its own basis, in which the squared norm of a one-qubit A is tr(ρA²) ≥ ⟨A⟩², for a
guess ρ at its state at that time. On several qubits the basis is the product of these. The guess is
the mean-field one: it evolves the circuit as a product of one-qubit states. A poor guess is no
error, since the basis changes only what is dropped.

The first coordinate is the mean tr(ρA), and the identity is (1, 0, 0, 0) in every such basis.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from qiskit_numu.machinery.linear_maps import Transfer
from qiskit_numu.machinery.tensors.mpo import Mpo
from qiskit_numu.threads.stopping import stoppable

_TRUST = 0.9  # the guess's Bloch vector is shortened to this, so that no operator has norm 0
GROUND = np.array([1.0, 0.0, 0.0, 1.0])  # tr(Pρ) of |0⟩


def marginals_after(transfers: Sequence[Transfer], num_qubits: int) -> np.ndarray:
    """The guess's tr(Pρ) [operand, Pauli], for each qubit of each transfer just after it acts."""
    present, found = [GROUND] * num_qubits, []
    for qubits, operator in stoppable(transfers):
        if isinstance(operator, list):
            after = _through_mpo(operator, [present[qubit] for qubit in qubits])
        elif len(qubits) == 1:
            after = [operator.dot(present[qubits[0]])]
        else:
            both = operator.dot((present[qubits[1]][:, None] * present[qubits[0]]).ravel())
            after = [both[:4], both[::4]]
        for qubit, marginal in zip(qubits, after, strict=True):
            present[qubit] = marginal / marginal[0]  # or rounding would grow with every gate
        found += after
    return np.array(found).reshape(-1, 4)


def _through_mpo(mpo: Mpo, marginals: list[np.ndarray]) -> list[np.ndarray]:
    sites = [np.einsum("loir,i->lor", *pair) for pair in zip(mpo, marginals, strict=True)]
    lefts = itertools.accumulate([site[:, 0] for site in sites[:-1]], np.dot, initial=np.ones(1))
    rights = itertools.accumulate([s[:, 0].T for s in sites[:0:-1]], np.dot, initial=np.ones(1))
    triples = zip(lefts, sites, list(rights)[::-1], strict=True)
    return [np.einsum("l,lor,r->o", *triple) for triple in triples]


def bases_for(marginals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices [k, 4, 4] from Pauli coefficients to coordinates in each basis, and back."""
    bloch = _TRUST * marginals[:, 1:]
    root = np.sqrt(1.0 - np.minimum((bloch**2).sum(axis=1), _TRUST**2))[:, None, None]
    along = bloch[:, :, None] * bloch[:, None, :] / (1.0 + root)
    bases = np.tile(np.eye(4), (len(bloch), 1, 1))
    bases[:, 0, 1:] = bloch
    bases[:, 1:, 1:] -= along
    return bases, np.linalg.inv(bases)
