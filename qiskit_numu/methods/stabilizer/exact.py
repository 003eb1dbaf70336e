"""Exact expectation values after Clifford gates and Pauli noise.

The gates take a Pauli string to another, and a Pauli channel only scales a string, by its
eigenvalue. So a string's value is its value without noise, times one eigenvalue for each channel.
To find these, the string is taken back to the start of the circuit, and then carried forwards as
a frame of Stim's. Measuring a frame shows its letters, and leaves it as it is.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from qiskit_numu.methods.stabilizer.sampler import Poll, Samples, Script, StimSampler, latest_flips
from qiskit_numu.methods.stabilizer.steps import Stretch
from qiskit_numu.noise.forms import PauliMixture

CHUNK = 256  # strings at a time


class ExactSampler(StimSampler):
    """Every sample is the average over all errors."""

    def __init__(self, script: Script, poll: Poll) -> None:
        super().__init__(script, poll)
        self._circuits = self.parsed(poll)

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        rows: list[list[int]] = []
        origins = []  # of the strings whose value is not 0: where each has a Z at the start
        for step, tableau in self.ideal_run(poll):
            if not isinstance(step, Stretch):
                rows.append(self.signs(tableau, poll))
                inverse = tableau.current_inverse_tableau()
                origins += [
                    inverse(self.strings[k]).to_numpy()[1] for k in np.flatnonzero(rows[-1])
                ]
        values = np.array(rows, float).reshape(len(rows), len(self.strings))  # [snapshot, string]
        snapshots, strings = values.nonzero()
        for first in range(0, len(origins), CHUNK):
            part = slice(first, first + CHUNK)
            damping = self._damping(np.array(origins[part]).T, snapshots[part], poll)
            values[snapshots[part], strings[part]] *= damping
        weights = self.script.strings.weights
        means = [(weights @ row)[:, None].repeat(count, axis=1) for row in values]
        return Samples(np.zeros((self.script.num_bits, count), np.uint8), means, [])

    def _damping(self, origins: np.ndarray, snapshots: np.ndarray, poll: Poll) -> np.ndarray:
        """Each string's product of eigenvalues up to its snapshot. Origins are [site, string]."""
        from qiskit_numu.methods.stabilizer.library import stim

        sites, count = origins.shape
        frames = stim.FlipSimulator(
            batch_size=count, num_qubits=sites, disable_stabilizer_randomization=True
        )
        frames.broadcast_pauli_errors(pauli="Z", mask=origins)
        damping, passed = np.ones(count), 0
        for step in self.script.steps:
            if passed > snapshots[-1]:
                break
            if not isinstance(step, Stretch):
                passed += 1
                continue
            frames.do(self._circuits[step])
            if step.probed:
                damping *= np.where(snapshots >= passed, _product(frames, step.probed, poll), 1.0)
            poll()
        return damping


def _product(frames: Any, channels: list[PauliMixture], poll: Poll) -> np.ndarray:
    """The product of each frame's eigenvalues, for the channels that were probed last."""
    starts, total = defaultdict(list), 0
    for channel in channels:
        starts[channel].append(total)
        total += 2 * channel.num_qubits
    flips, product = latest_flips(frames, total), np.ones(frames.batch_size)
    for channel, own in starts.items():
        places = np.arange(2 * channel.num_qubits)
        probes = flips[np.array(own)[:, None] + places]  # [use of the channel, part, frame]
        if channel.num_qubits <= 3:
            table = _eigenvalues(channel, np.arange(1 << len(places)) >> places[:, None] & 1)
            product *= table[(probes << places[:, None]).sum(axis=1)].prod(axis=0)
            continue
        for probe in probes:
            product *= _eigenvalues(channel, probe)
            poll()
    return product


def _eigenvalues(channel: PauliMixture, strings: np.ndarray) -> np.ndarray:
    """For strings [part, string], whose parts are X on each qubit and then Z on each."""
    letters = channel.paulis
    clashes = np.hstack([letters >= 2, (letters == 1) | (letters == 2)]).astype(np.uint8)
    return 1.0 - 2.0 * (channel.probabilities @ (clashes @ strings & 1))
