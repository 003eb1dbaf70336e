# %% [markdown]
# # Lindblad dynamics of an Ising chain
#
# A chain of spins starts in $|0 \dots 0\rangle$ and evolves under
#
# $$
# H = J \sum_i Z_i Z_{i+1} + h \sum_i X_i
# $$
#
# while each spin decays to $|0\rangle$ at the rate $\gamma$ and dephases at the rate $\kappa$. We
# Trotterise the Lindblad equation and follow the magnetisation with the estimator.
#
# Install, in a clone: `pip install ".[plot]"`.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm

from qiskit_numu import NumuEstimator, lindblad_channel

coupling, field, gamma, kappa = 1.0, 1.0, 0.5, 0.1
dt = 0.1
steps = np.arange(0, 21, 2)
jumps = [np.sqrt(gamma) * np.array([[0, 1], [0, 0]]), np.sqrt(kappa) * np.diag([1, -1])]

# %% [markdown]
# `lindblad_channel` integrates one spin's jump operators exactly. Each step is symmetric, with the
# field and the dissipation in halves around the couplings, so the Trotter error is of order $dt^2$.


# %%
def evolution(width: int, count: int) -> QuantumCircuit:
    half_step = lindblad_channel(jumps, dt / 2).to_instruction()
    circuit = QuantumCircuit(width)
    for _ in range(count):
        circuit.rx(field * dt, range(width))
        for spin in range(width):
            circuit.append(half_step, [spin])
        for left in range(width - 1):
            circuit.rzz(2 * coupling * dt, left, left + 1)
        for spin in range(width):
            circuit.append(half_step, [spin])
        circuit.rx(field * dt, range(width))
    return circuit


def total(letters: str, width: int) -> SparsePauliOp:
    """The sum of a Pauli string over all its positions on the chain."""
    starts = range(width - len(letters) + 1)
    terms = [(letters, range(start, start + len(letters)), 1) for start in starts]
    return SparsePauliOp.from_sparse_list(terms, width)


# %% [markdown]
# Each time is one pub, for which the estimator chooses a method.

# %%
estimator = NumuEstimator(default_precision=0.003, seed=1)


def magnetisation(width: int) -> tuple[np.ndarray, np.ndarray]:
    pubs = [(evolution(width, count), total("Z", width) / width) for count in steps]
    results = estimator.run(pubs).result()
    last = results[-1].metadata["simulator_metadata"][0]
    print(f"{width} spins: the last time took the method {last['method']}")
    return np.array([r.data.evs for r in results]), np.array([r.data.stds for r in results])


curves = {width: magnetisation(width) for width in (3, 24)}

# %% [markdown]
# For three spins, the Lindblad equation can be solved exactly. What differs is the Trotter error,
# which the error bars do not include.


# %%
def exact_magnetisation(width: int, times: np.ndarray) -> np.ndarray:
    hamiltonian = (coupling * total("ZZ", width) + field * total("X", width)).to_matrix()
    one = np.eye(2**width)
    generator = -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T))
    for site in range(width):
        for jump in jumps:
            wide = np.kron(np.kron(np.eye(2**site), jump), np.eye(2 ** (width - site - 1)))
            loss = wide.T @ wide
            generator += np.kron(wide, wide) - (np.kron(loss, one) + np.kron(one, loss)) / 2
    observable = total("Z", width).to_matrix().ravel() / width
    return np.array([(observable @ expm(time * generator)[:, 0]).real for time in times])


times = dt * steps
print(" time   exact, 3    3 spins            24 spins")
for k, (time, exact) in enumerate(zip(times, exact_magnetisation(3, times), strict=True)):
    columns = [f"{mean[k]:.3f} +/- {error[k]:.3f}" for mean, error in curves.values()]
    print(f"{time:5.1f}   {exact:.3f}      ", "    ".join(columns))

# %%
figure, ax = plt.subplots(layout="constrained")
dense = np.linspace(0, times[-1], 60)
ax.plot(dense, exact_magnetisation(3, dense), color="C0", label="3 spins, exact")
ax.errorbar(times, *curves[3], fmt="o", color="C0", mfc="none", label="3 spins")
ax.errorbar(times, *curves[24], fmt="s--", color="C1", markersize=3, label="24 spins")
ax.set(xlabel="time × J", ylabel="magnetisation ⟨Z⟩ per spin")
ax.legend()
plt.show()
