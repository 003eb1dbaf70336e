"""Look-ahead's kernels against a plain NumPy twin."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_unitary

from qiskit_numu import NumuBackend, Rotated, amplitude_damping, brickwork_circuit
from qiskit_numu.jit.kernels import entry
from qiskit_numu.jit.structs import Complexes, Floats, Struct, local_floats
from qiskit_numu.linalg.workspace import Meter, Workspace
from qiskit_numu.methods.mps.adaptive.cut_costs import (
    CUTS_ROOM,
    Cuts,
    Pairs,
    add_cut,
    add_pair,
    mean_cost,
)
from qiskit_numu.methods.mps.kernels.operators import Slices
from qiskit_numu.unravelings.mixer import Mixer


def twin_cost(outcomes, mixing):
    """Σ p · cost over some rows of a mixing, for outcomes [m, rows, columns] across one cut."""
    weights, basis = np.linalg.eigh(sum(x @ x.conj().T for x in outcomes))
    roots, total = np.sqrt(weights.clip(0) + 1e-4), 0.0
    for x in basis.conj().T @ np.tensordot(mixing, outcomes, 1):
        rho = x @ x.conj().T
        p, q = rho.trace().real, np.sum(rho.diagonal().real / roots)
        g = np.sum(2 * abs(rho) ** 2 / (np.outer(roots, roots) * np.add.outer(roots, roots)))
        renyi_half = np.log(q / p) - np.log(g / q**2) / 4
        renyi_two = -np.log(np.sum(abs(rho) ** 2) / p**2)
        total += p * (renyi_half + renyi_two / 2)
    return total


class Problem(Struct):
    space: Workspace
    mixer: Mixer
    outcomes: Complexes  # [2 cuts, m, rows, width]
    rows: int
    width: int
    axis: Floats
    cost: float


def _cost_of_first_and_last(problem):
    mixer, rows, columns, axis = problem.mixer, problem.rows, problem.width, problem.axis
    cuts = Cuts(local_floats(CUTS_ROOM), 0, problem.space)
    for cut in range(2):
        outcomes = problem.outcomes[cut * mixer.count * rows * columns :]
        cuts = add_cut(cuts, Slices(outcomes, mixer.count, rows, columns))
    pairs = add_pair(Pairs(local_floats(CUTS_ROOM), 0, 0), cuts, mixer, (0, mixer.count - 1))
    problem.cost = mean_cost(pairs, (axis[0], axis[1], axis[2]))
    return 0


@pytest.mark.parametrize("shape", [(2, 1, 4), (2, 8, 8), (3, 4, 16), (4, 8, 2), (4, 8, 16)])
def test_the_cost_of_a_mixing_is_the_twins(shape):
    rng, (count, rows, columns) = np.random.default_rng(0), shape
    outcomes = rng.normal(size=(2, *shape, 2)) @ [1, 1j]
    outcomes /= np.linalg.norm(outcomes.reshape(2, -1), axis=1)[:, None, None, None]
    outcomes[1] = outcomes[0].reshape(count, columns, rows).transpose(0, 2, 1)  # another cut
    mixing = np.ascontiguousarray(random_unitary(count, seed=2).data)
    theta, phi = 0.7, 1.9
    axis = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    a, b = np.cos(theta / 2), np.sin(theta / 2) * np.exp(1j * phi)
    turned = np.array([[a, b], [-b.conjugate(), a]]) @ mixing[[0, -1]]

    space = Workspace(meter=Meter())
    space.resize(1024, complex)
    problem = Problem(space=space, outcomes=outcomes, rows=rows, width=columns, axis=axis)
    problem.mixer = Mixer(count=count, mixing=mixing)
    entry(_cost_of_first_and_last, Problem.numba_type()).call(problem.address)
    assert problem.cost == pytest.approx(sum(twin_cost(cut, turned) for cut in outcomes), rel=1e-9)


def across(states, low_qubits, rows_are_low):
    """States as matrices across the cut above some qubits."""
    matrices = np.array([state.data for state in states]).reshape(len(states), -1, 2**low_qubits)
    return matrices.transpose(0, 2, 1) if rows_are_low else matrices


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("qubit", [2, 3])
def test_the_chosen_mixing_is_as_good_as_the_twins(qubit, seed):
    """On six qubits with the block on (2, 3), the sketch is the whole state."""
    channel, circuit = amplitude_damping(0.3), brickwork_circuit(6, 4, seed=seed)
    circuit.unitary(random_unitary(4, seed=seed), [2, 3])
    before = [Statevector(circuit).evolve(operator, [qubit]) for operator in channel.data]
    circuit.append(channel, [qubit])
    circuit.barrier()
    coming = QuantumCircuit(6)
    for low in (1, 3):
        coming.unitary(random_unitary(4, seed=10 * seed + low), [low, low + 1])
    after = [state.evolve(coming) for state in before]
    backend = NumuBackend(unraveling="lookahead", record_angles=True, seed_simulator=1)
    chosen = backend.run(circuit.compose(coming), shots=1).result().get_entanglement().angles[0, 0]

    def costs(angles, sweeps_right):
        cuts = [across(before, 3, sweeps_right), across(before, 1, True), across(before, 5, False)]
        cuts += [across(after, 2, True), across(after, 4, False)]
        mixings = [Rotated(*pair).mixing(channel.data, None) for pair in angles]
        return np.array([sum(twin_cost(cut, mixing) for cut in cuts) for mixing in mixings])

    grid = np.linspace(0, np.pi / 2, 11)
    others = [(theta, phi) for theta in grid for phi in grid]
    # The rows of the middle cut are the side that the sweep came from, which may be either.
    regrets = []
    for sweeps_right in (True, False):
        own, *rest = costs([chosen, *others], sweeps_right)
        regrets.append((own - min(rest)) / np.ptp(rest))
    assert min(regrets) < 0.001
