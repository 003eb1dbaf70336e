"""What the manual's examples must show, kept here so that the pages stay light.

A claim belongs to the example of a page that holds a given piece of text. It is called right after
that example, with the page's variables and the arguments of each `print` in the example.
"""

from collections import defaultdict

import numpy as np
from pytest import approx
from qiskit.quantum_info import DensityMatrix

from qiskit_numu import NumuEstimator, amplitude_damping, brickwork_circuit, depolarizing

CLAIMS = defaultdict(dict)


def claim(page, text):
    return lambda check: CLAIMS[page].setdefault(text, check)


def assert_drawn_from(counts, probabilities):
    """Most examples are unseeded, so allow five standard deviations and a few rare shots."""
    shots = sum(counts.values())
    assert shots and set(counts) <= set(probabilities)
    for outcome, p in probabilities.items():
        assert abs(counts.get(outcome, 0) - shots * p) <= 5 * np.sqrt(shots * p * (1 - p)) + 3


def damped_z(circuit, rate, qubit):
    """⟨Z⟩ with damping after each layer, from the density matrix of the qubit's light cone."""
    cone, steps = {qubit}, []
    for instruction in reversed(circuit.data[: -circuit.num_qubits - 1]):  # less `measure_all`
        qubits = [circuit.find_bit(bit).index for bit in instruction.qubits]
        if instruction.name == "barrier":
            steps += [(amplitude_damping(rate), [each]) for each in cone]
        elif cone & set(qubits):
            cone |= set(qubits)
            steps.append((instruction.operation, qubits))
    order = sorted(cone)
    state = DensityMatrix.from_label("0" * len(order))
    for operation, qubits in reversed(steps):
        state = state.evolve(operation, [order.index(each) for each in qubits])
    return state.probabilities([order.index(qubit)]) @ [1, -1]


@claim("README.md", "backend.run")
def the_main_job(page, printed):
    (counts,), (mean, stderr), ((rank, _),) = printed
    assert sum(counts.values()) == 100 and {len(bits) for bits in counts} == {32}
    exact = page.backend.run(
        brickwork_circuit(32, 10, seed=1),
        method="heisenberg",
        unraveling="auto",
        observables="I" * 31 + "Z",
    )
    assert abs(mean[0] - exact.result().get_expectation_values().mean[0]) < 5 * stderr[0] < 0.4
    assert 30 < rank[-1] < 200


@claim("README.md", "value_and_gradient")
def a_gradient_on_a_chip(page, printed):
    energy = NumuEstimator(page.chip).objective(page.ansatz, page.zz, 1e-5)
    shift = np.pi / 2 * np.eye(len(page.angles))[largest := abs(page.gradient).argmax()]
    expected = (energy(page.angles + shift) - energy(page.angles - shift)) / 2
    assert page.gradient[largest] == approx(expected, rel=0.01) != 0


@claim("README.md", "resilience_level")
def mitigation_helps(page, printed):
    ideal = NumuEstimator().objective(page.ansatz, page.zz)(page.angles)
    assert abs(printed[0][0] - ideal) < abs(page.value - ideal) / 2


@claim("accuracy.md", "for target in")
def each_target_is_met(page, printed):
    exact = page.backend.run(page.circuit, observables=page.z, method="heisenberg").result()
    truth = exact.get_expectation_values()
    for (mean, error, _), target in zip(printed, (3e-2, 1e-3), strict=True):
        assert 0 < error[0] <= target
        assert abs(mean - truth.mean) < 3 * (error + truth.truncation_error)
    assert printed[0][2] < printed[1][2]


@claim("choosing.md", "backend.estimate")
def the_estimate_foretells_the_method(page, printed):
    (estimate,), (method, reason) = printed
    assert estimate.method == method == "density_matrix" and reason


@claim("circuits.md", "7 times in 8")
def three_tries(page, printed):
    assert_drawn_from(printed[0][0], {"0": 1 / 8, "1": 7 / 8})


@claim("circuits.md", "save_density_matrix")
def a_saved_bell_pair(page, printed):
    assert np.allclose(page.data["density_matrix"], np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2)


@claim("from-aer.md", "transpile(circuit, backend)")
def a_depolarized_ghz_state(page, printed):
    state = DensityMatrix.from_label("00+")
    for pair in ([0, 1], [1, 2]):
        state = state.evolve(page.circuit.data[1].operation, pair)
        state = DensityMatrix(
            0.98 * state.data + 0.02 * state.evolve(depolarizing(1, 2), pair).data
        )
    assert_drawn_from(printed[0][0], state.probabilities_dict())


@claim("from-aer.md", "SamplerV2(mode=local)")
def a_ghz_state_on_a_device(page, printed):
    counts = printed[0][0]
    assert sum(counts.values()) == 100 and min(counts["000"], counts["111"]) > 15


@claim("long-runs.md", "job.cancel()")
def a_cancelled_job(page, printed):
    ((status, kind, trajectories),) = printed
    assert (status.name, kind) == ("CANCELLED", "PARTIAL") and trajectories < 10**8


@claim("long-runs.md", "resumed_trajectories")
def a_resumed_job(page, printed):
    assert page.second.get_counts() == page.first.get_counts()


@claim("methods.md", "for unraveling in")
def each_unraveling_entangles_less(page, printed):
    rank = {name: np.mean(value) for name, value in printed}
    assert rank["naive"] > rank["numu"] > rank["lookahead"] > 1


@claim("methods.md", "class Orthogonal")
def the_outcomes_are_orthogonal(page, printed):
    kraus, rho = np.array(amplitude_damping(0.2).data), np.array([[0.7, 0.2], [0.2, 0.3]])
    mixed = np.tensordot(page.Orthogonal().mixing(kraus, rho), kraus, 1)
    assert np.trace(mixed[0] @ rho @ mixed[1].conj().T) == approx(0, abs=1e-12)
    assert page.result.results[0].metadata["unraveling"] == "Orthogonal"


@claim("noise.md", "circuit.append(amplitude_damping")
def a_noisy_bell_pair(page, printed):
    state = DensityMatrix.from_label("0+").evolve(page.circuit.data[1].operation)
    state = state.evolve(depolarizing(0.02, 2)).evolve(amplitude_damping(0.1), [1])
    readout = np.array([[0.99, 0.01], [0.03, 0.97]])
    read = state.probabilities() @ np.kron(readout, readout)
    assert_drawn_from(printed[0][0], dict(zip(["00", "01", "10", "11"], read, strict=True)))


@claim("options.md", "cos 0, cos 1, cos 2")
def a_sweep(page, printed):
    assert printed[0][0] == approx(np.cos([0, 1, 2]))


@claim("primitives.md", "# (5,)")
def the_sampler(page, printed):
    assert printed[0] == ((5,),)
    assert_drawn_from(printed[1][0], {"00": 0.4875, "01": 0.0125, "10": 0.0125, "11": 0.4875})


@claim("primitives.md", "# at most 0.01")
def the_estimator(page, printed):
    assert printed[0] == ((2, 5),) and printed[1][0] <= 0.01
    exact = 0.95 * np.array([np.ones(5), np.sin(page.angles[:, 0])])
    assert page.result.data.evs == approx(exact, abs=0.045)


@claim("results.md", "by_layer=True")
def values_by_layer(page, printed):
    ((mean, stderr),) = printed
    assert page.layers.mean.shape == (6, 2) and page.layers.mean[-1] == approx(mean)
    assert page.rank.shape == page.error.shape == (6,) and page.fidelity > 0.999
    assert abs(mean[0] - damped_z(page.circuit, 0.2, 0)) < 4 * stderr[0] < 0.15


@claim("studies.md", "for point in result.select")
def noise_lowers_the_entropy(page, printed):
    rates, averages, _ = zip(*printed, strict=True)
    assert rates == (0.04, 0.15, 0.3) and np.all(np.diff([each[0] for each in averages]) < 0)


@claim("studies.md", "numu.ratio(rotated")
def a_ratio_of_averages(page, printed):
    top, bottom = (point.curve().mean[4:8].mean() for point in (page.numu, page.rotated))
    assert page.value == approx(top / bottom)


@claim("gradients.md", "minimize(")
def the_optimiser_gets_near_the_ground_state(page, printed):
    (first,), (last,) = printed
    assert -2 < last < -1.8 < first


@claim("gradients.md", "NumuEstimatorGradient(")
def the_gradient_is_the_shift_rules(page, printed):
    shifts = np.pi / 2 * np.eye(len(page.start))
    expected = (page.energy(page.start + shifts) - page.energy(page.start - shifts)) / 2
    assert printed[0][0] == approx(expected, abs=1e-8)
