"""One channel on the first qubit of a random pair, in plain NumPy."""

import numpy as np
from scipy.special import entr
from scipy.stats import unitary_group

from qiskit_numu import Rotated
from qiskit_numu.studies.plots import COLOURS
from tests.benchmarks.reproduction.sizes import TWO_QUBIT_STATES
from tests.benchmarks.reproduction.workbench import CHANNELS, DAMPING, Row, panels

_RATE = 0.1
_THETAS = np.linspace(0, np.pi / 2, 21)


def random_states(count, rng):
    """Return Haar-random amplitudes [state, noisy qubit, other qubit]."""
    states = rng.standard_normal((count, 2, 2)) + 1j * rng.standard_normal((count, 2, 2))
    return states / np.linalg.norm(states, axis=(1, 2), keepdims=True)


def _entropy(concurrence):
    larger = (1 + np.sqrt(np.clip(1 - concurrence**2, 0, 1))) / 2
    return (entr(larger) + entr(1 - larger)) / np.log(2)


class Pairs:
    """Two-qubit states, and what a set of operators on the first qubit does to each."""

    def __init__(self, states):
        self._states = states
        self._rho = (states @ states.conj().transpose(0, 2, 1)).reshape(-1, 4)
        self._concurrence = 2 * abs(np.linalg.det(states))

    def after(self, operators):
        """Return the post-channel entropy and non-unitarity, each [state]."""
        effects = operators.conj().transpose(0, 2, 1) @ operators
        p = (effects.conj().reshape(-1, 4) @ self._rho.T).real
        concurrence = np.outer(abs(np.linalg.det(operators)), self._concurrence) / p
        squares = (abs(effects) ** 2).sum(axis=(1, 2))
        return (p * _entropy(concurrence)).sum(axis=0), squares @ (1 / p) - 2

    def formation(self, kraus):
        """Return the entanglement of formation after a channel of two operators (Wootters)."""
        branches = (kraus @ self._states[:, None]).reshape(-1, 2, 4)
        flip = np.fliplr(np.diag([-1, 1, 1, -1]))
        values = np.linalg.svd(branches @ flip @ branches.transpose(0, 2, 1), compute_uv=False)
        return _entropy(values[:, 0] - values[:, 1])


def _scan(pairs, kraus):
    """Return the means [θ, 2] of the excess entropy and the non-unitarity, at φ = 0."""
    formation, means = pairs.formation(kraus), []
    for theta in _THETAS:
        mixing = Rotated(theta, 0.0).mixing(kraus, np.eye(2) / 2)
        entropy, non_unitarity = pairs.after(np.tensordot(mixing, kraus, 1))
        means.append([np.mean(entropy - formation), np.mean(non_unitarity)])
    return np.array(means)


def _angle_scans(bench, rng):
    count = TWO_QUBIT_STATES[bench.scale]
    pairs, rows = Pairs(random_states(count, rng)), []
    figure, axes = panels(1, 2, 4.0, 3.4)
    for (name, channel), line in zip(CHANNELS.items(), ("-", "--"), strict=True):
        means = _scan(pairs, np.array(channel(_RATE).data))
        for ax, values in zip(axes, means.T, strict=True):
            ax.plot(_THETAS, values, line, color=COLOURS["rotated"], label=name)
        least, most = _THETAS[[means[:, 0].argmin(), means[:, 1].argmax()]] / np.pi
        ours = f"{least:.3g} π; {most:.3g} π (correlation {np.corrcoef(means.T)[0, 1]:.2f})"
        claim = f"Two qubits, {name}: θ of least entropy; of most non-unitarity"
        rows.append(Row(claim, "π/4; π/4 (anticorrelated)", ours))
    for ax, label in zip(axes, ("excess entropy (bits)", "non-unitarity"), strict=True):
        ax.set(xlabel="mixing angle θ", ylabel=label)
        ax.set_xticks(_THETAS[::10], ["0", "π/4", "π/2"])
    figure.legend(handles=axes[0].lines, loc="outside upper center", ncols=2, frameon=False)
    bench.save(figure, "two-qubits", f"p = {_RATE}, {count:,} random states")
    return rows


def _more_outcomes(bench, rng):
    pairs, kraus = Pairs(random_states(1, rng)), np.array(CHANNELS[DAMPING](_RATE).data)
    figure, ax = panels(1, 1)
    formation, least = pairs.formation(kraus)[0], []
    for outcomes in (2, 3, 4):
        isometries = unitary_group.rvs(outcomes, 1000, rng)[:, :, :2]
        values = np.array([pairs.after(np.tensordot(u, kraus, 1))[0][0] for u in isometries])
        ax.plot(outcomes + rng.uniform(-0.25, 0.25, len(values)), values, ".", markersize=2)
        least.append(f"{values.min() - formation:.0e}")
    ax.axhline(formation, color="0.3", linewidth=1, label="entanglement of formation")
    ax.set(xticks=[2, 3, 4], xlabel="outcomes m", ylabel="post-channel entropy (bits)")
    figure.legend(loc="outside upper center", frameon=False)
    bench.save(figure, "outcomes", f"damping {_RATE}, one random state, 1000 random isometries")
    claim = "Least excess entropy of random mixings with 2, 3 and 4 outcomes"
    return [Row(claim, "2 outcomes suffice", ", ".join(least))]


def two_qubits(bench):
    """Entropy against non-unitarity, and mixings with more than two outcomes."""
    rng = np.random.default_rng(1)
    return _angle_scans(bench, rng) + _more_outcomes(bench, rng)
