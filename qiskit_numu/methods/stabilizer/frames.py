"""Many shots at once, with Stim's frame simulator.

One tableau runs the circuit without noise, as a reference. A shot is held as its *frame*: the
Pauli string that takes the reference's state to its own (Gidney, Quantum 5, 497, 2021).
"""

from typing import Any

import numpy as np

from qiskit_numu.methods.stabilizer.sampler import Poll, Samples, Script, StimSampler, latest_flips
from qiskit_numu.methods.stabilizer.steps import Flip, Snapshot, Stretch

CHUNK = 1024  # frames at a time


class FrameSampler(StimSampler):
    """For circuits whose shots differ by Pauli strings alone."""

    def __init__(self, script: Script, poll: Poll) -> None:
        super().__init__(script, poll)
        self._circuits = self.parsed(poll)
        self._outcomes: dict[Stretch, np.ndarray] = {}  # the reference's, [measurement, 1]
        # By snapshot, the clashes and the signed weights of the strings whose value is not 0.
        self._observed: list[tuple[Any, Any]] = []
        clashes: Any = None
        for step, tableau in self.ideal_run(poll):
            if isinstance(step, Snapshot):
                clashes = script.strings.clashes(script.num_sites) if clashes is None else clashes
                signs = np.array(self.signs(tableau, poll))
                kept = np.flatnonzero(signs)
                weights = script.strings.weights[:, kept]
                weights.data *= signs[kept][weights.indices]
                self._observed.append((clashes[kept], weights))
            elif isinstance(step, Stretch) and step.bits:
                outcomes = tableau.current_measurement_record()[-len(step.bits) :]
                self._outcomes[step] = np.array(outcomes, np.uint8)[:, None]

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        from qiskit_numu.methods.stabilizer.library import stim

        script, random = self.script, np.random.default_rng([seed, 1])
        frames = stim.FlipSimulator(batch_size=count, num_qubits=script.num_sites, seed=seed)
        samples = Samples(np.zeros((script.num_bits, count), np.uint8), [], [])
        for step, here in self.walk(samples.bits, seed, poll):
            if isinstance(step, Stretch):
                frames.do(self._circuits[step])
                if step.bits:
                    flips = latest_flips(frames, len(step.bits))
                    samples.bits[step.bits] = flips ^ self._outcomes[step]
            elif isinstance(step, Snapshot):
                samples.values.append(_values(frames, *self._observed[len(samples.values)]))
            elif isinstance(step, Flip):
                _flip(frames, step, here, random.random(count))
        return samples


def _flip(frames: Any, flip: Flip, here: np.ndarray, uniform: np.ndarray) -> None:
    drawn = np.searchsorted(flip.channel.probabilities.cumsum()[:-1], uniform, side="right")
    letters = flip.channel.paulis[drawn].T * here
    mask = np.zeros((max(flip.sites) + 1, len(here)), bool)
    for pauli, part in (("X", (letters == 1) | (letters == 2)), ("Z", letters >= 2)):
        if part.any():
            mask[list(flip.sites)] = part
            frames.broadcast_pauli_errors(pauli=pauli, mask=mask)


def _values(frames: Any, clashes: Any, weights: Any) -> np.ndarray:
    """[observable, shot]. A string has the reference's value, negated if a frame anticommutes."""
    packed = np.concatenate(frames.to_numpy(bit_packed=True, output_xs=True, output_zs=True)[:2])
    flips = np.unpackbits(packed, axis=1, count=frames.batch_size, bitorder="little")
    return weights @ (1.0 - 2.0 * (clashes @ flips & 1))
