"""Independent answers: QuTiP's for small models, and exact solutions for wide chains."""

import warnings
from types import FunctionType

import numpy as np
from qiskit.quantum_info import DensityMatrix, Operator
from scipy.integrate import solve_ivp

from tests.benchmarks.open_jobs import LOWER

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip

TIGHT = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**7, "max_step": 0.02}


def for_qutip(term, width):
    term = list(term) if isinstance(term, tuple) else [term]
    function = term.pop() if isinstance(term[-1], FunctionType) else None
    if len(term) == 2:
        matrix = Operator(np.eye(2**width)).compose(Operator(term[0]), list(term[1])).data
    else:
        matrix = term[0].to_matrix(sparse=True)
    operator = qutip.Qobj(matrix).to("csr")
    return qutip.QobjEvo([operator, lambda t: function(t)]) if function else operator


def by_qutip(job, b=None, options=TIGHT):
    """[time, observable]. With an operator B, the state starts as Bρ."""
    state, times = job.initial_state, np.asarray(job.times, float)
    rho = DensityMatrix.from_label(state) if isinstance(state, str) else DensityMatrix(state)
    width, rho = rho.num_qubits, qutip.Qobj(rho.data)
    hamiltonian = sum((for_qutip(each, width) for each in job.hamiltonian), qutip.qzero(2**width))
    result = qutip.mesolve(
        hamiltonian,
        rho if b is None else for_qutip(b, width) @ rho,
        np.r_[0, times] if times[0] else times,
        [for_qutip(each, width) for each in job.jumps],
        e_ops=[for_qutip(each, width) for each in job.observables],
        options={**options, "normalize_output": False},
    )
    return np.transpose(result.expect)[-len(times) :]


def free_fermions(job, times=None):
    """⟨Z⟩ on an XX chain, from its correlation matrix. Losses and gains must be at its ends."""
    width, times = len(job.initial_state), job.times if times is None else times
    hopping, (dephasing, loss, gain) = (
        np.eye(width, k=1) + np.eye(width, k=-1),
        np.zeros((3, width)),
    )
    for matrix, (qubit,) in job.jumps:
        kind = dephasing if matrix[0, 0] else loss if (matrix * LOWER).any() else gain
        kind[qubit] += abs(matrix).max() ** 2
    decay = np.add.outer(*[(loss + gain) / 2 + 2 * dephasing] * 2) - np.diag(4 * dephasing)

    def slope(_, flat):
        c = flat.reshape(width, width)
        return (1j * (hopping @ c - c @ hopping) - decay * c + np.diag(gain)).ravel()

    start = np.diag([complex(bit) for bit in job.initial_state[::-1]]).ravel()
    found = solve_ivp(slope, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-11).y
    return 1 - 2 * found[:: width + 1].real.T


def decaying_ions(job):
    """⟨X⟩ under Ising couplings and decay, after Foss-Feig et al., Phys. Rev. A 87, 042101."""
    width, rate, t = (
        len(job.initial_state),
        abs(job.jumps[0][0]).max() ** 2,
        job.times[:, None, None],
    )
    w = np.zeros((width, width))
    for _, (a, b), coupling in job.hamiltonian[0].to_sparse_list():
        w[a, b] = w[b, a] = 2 * coupling.real
    excited = np.exp(-(rate + 1j * w) * t)
    decayed = rate * (np.exp(1j * w * t) - excited) / (rate + 2j * w)
    factors = (np.exp(1j * w * t) + excited + decayed) / 2
    return np.exp(-rate * t[:, 0] / 2) * factors.prod(axis=2).real
