"""Many shots at once, with Stim's frame simulator.

One tableau runs the circuit without noise, as a reference. A shot is held as its *frame*: the
Pauli string that takes the reference's state to its own (Gidney, Quantum 5, 497, 2021).
Bits are uint8 [bit, shot] here.
"""

from typing import Any

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.methods.stabilizer.sampler import Poll, Sampler, Samples, Script, latest_flips
from qiskit_numu.methods.stabilizer.steps import Flip, Snapshot, Stretch

CHUNK = 1024  # frames at a time


class FrameSampler(Sampler):
    """For circuits whose shots differ by Pauli strings alone."""

    def __init__(self, script: Script, poll: Poll) -> None:
        super().__init__(script, poll)
        self._outcomes: dict[Stretch, np.ndarray] = {}  # the reference's, [measurement, 1]
        # By snapshot, the clashes and the signed weights of the strings whose value is not 0.
        self._observed: list[tuple[Any, Any]] = []
        clashes: Any = None
        for step, tableau in self.ideal_run(poll):
            if not isinstance(step, Stretch):
                clashes = script.strings.clashes(script.num_sites) if clashes is None else clashes
                signs = np.array(self.signs(tableau, poll))
                kept = np.flatnonzero(signs)
                weights = script.strings.weights[:, kept]
                weights.data *= signs[kept][weights.indices]
                self._observed.append((clashes[kept], weights))
            elif step.bits:
                outcomes = tableau.current_measurement_record()[-len(step.bits) :]
                self._outcomes[step] = np.array(outcomes, np.uint8)[:, None]

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        from qiskit_numu.methods.stabilizer.library import stim

        script, random = self.script, np.random.default_rng(seed)
        frames = stim.FlipSimulator(batch_size=count, num_qubits=script.num_sites, seed=seed)
        bits = np.zeros((script.num_bits, count), np.uint8)
        values: list[np.ndarray] = []
        here = np.ones(count, bool)  # the shots that have not jumped ahead
        ahead: dict[int, np.ndarray] = {}  # the others, by their label
        for step in script.steps:
            match step:
                case Stretch():
                    frames.do(self.circuits[step])
                    if step.bits:
                        flips = latest_flips(frames, len(step.bits))
                        bits[step.bits] = flips ^ self._outcomes[step]
                    for readout in step.readouts:
                        _misread(bits, readout, random.random(count))
                case Snapshot():
                    values.append(_values(frames, *self._observed[len(values)]))
                case Flip():
                    _flip(frames, step, here, random.random(count))
                case ops.Jump():
                    leaving = here & _is_taken(step, bits)
                    ahead[step.label] = leaving | ahead.get(step.label, False)
                    here = here & ~leaving
                case ops.Label():
                    here = here | ahead.pop(step.name, False)
                case ops.Compute():
                    for shot in np.flatnonzero(here):
                        step.function(bits[:, shot])
            poll()
        return Samples(bits.T, values)


def _numbers(bits: np.ndarray, which: tuple[int, ...]) -> np.ndarray:
    """Some of each shot's bits as a number; the first is the least significant."""
    return (1 << np.arange(len(which))) @ bits[list(which)]


def _misread(bits: np.ndarray, readout: ops.Readout, uniform: np.ndarray) -> None:
    chances = readout.probabilities
    if len(readout.bits) == 1:
        row = bits[readout.bits[0]]
        row[:] = uniform < chances[:, 1].take(row)
        return
    edges = chances.cumsum(axis=1)[_numbers(bits, readout.bits), :-1]
    recorded = (uniform[:, None] >= edges).sum(axis=1)
    bits[list(readout.bits)] = recorded >> np.arange(len(readout.bits))[:, None] & 1


def _is_taken(jump: ops.Jump, bits: np.ndarray) -> np.ndarray | bool:
    condition = jump.condition
    if condition is None:
        return True
    if isinstance(condition, ops.Match):
        holds = np.equal(bits[list(condition.bits)].T, condition.values).all(axis=1)
    else:
        holds = np.array(condition.table)[_numbers(bits, condition.bits)]
    return holds == jump.when


def _flip(frames: Any, flip: Flip, here: np.ndarray, uniform: np.ndarray) -> None:
    drawn = np.searchsorted(flip.channel.probabilities.cumsum()[:-1], uniform, side="right")
    letters = flip.channel.paulis[drawn].T * here
    mask = np.zeros((max(flip.sites) + 1, len(here)), bool)
    for pauli, part in (("X", (letters == 1) | (letters == 2)), ("Z", letters >= 2)):
        if part.any():
            mask[flip.sites] = part
            frames.broadcast_pauli_errors(pauli=pauli, mask=mask)


def _values(frames: Any, clashes: Any, weights: Any) -> np.ndarray:
    """[observable, shot]. A string has the reference's value, negated if a frame anticommutes."""
    packed = np.concatenate(frames.to_numpy(bit_packed=True, output_xs=True, output_zs=True)[:2])
    flips = np.unpackbits(packed, axis=1, count=frames.batch_size, bitorder="little")
    return weights @ (1.0 - 2.0 * (clashes @ flips & 1))
