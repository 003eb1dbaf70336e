"""Samples with one of Stim's tableaus for each shot.

Stim has no random reset, so mixtures are drawn here. A segment is divided into *moments*: gates and
measurements that Stim does in one call, followed by mixtures that no gate among them must follow.
"""

import bisect
import functools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.methods.stabilizer import sampler
from qiskit_numu.methods.stabilizer.channels import Mixture
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.methods.stabilizer.steps import StimSegment
from qiskit_numu.threads.stopping import stoppable


class _Moment(NamedTuple):
    """A `stim.Circuit`, the mixtures after it with their sites, and the chance that each acts."""

    circuit: Any
    mixtures: list[tuple[tuple[int, ...], Mixture]]
    chances: np.ndarray


def _moments(segment: StimSegment) -> list[_Moment]:
    """Put each entry in the earliest moment that it can have. Measurements keep their order."""
    lines, mixtures = defaultdict[int, list[str]](list), defaultdict[int, list[Any]](list)
    free: dict[int, int] = {}  # by site, and under −1 for measuring: twice the first open moment
    for sites, entry in segment.entries:
        wires = (*sites, -1) if entry == "M {0}" else sites
        time = max([free.get(wire, 0) for wire in wires])
        time += (time + (type(entry) is Mixture)) % 2  # the mixtures of a moment have the odd time
        free.update(dict.fromkeys(wires, time))
        if isinstance(entry, Mixture):
            mixtures[time // 2].append((sites, entry))
        else:
            lines[time // 2].append(entry.format(*sites))
    return [
        _Moment(
            stim.Circuit("\n".join(lines[k])),
            mixtures[k],
            np.array([mixture.cumulative[-1] for _, mixture in mixtures[k]]),
        )
        for k in sorted({*lines, *mixtures})
    ]


@functools.lru_cache(maxsize=2**16)
def _branch(template: str, sites: tuple[int, ...]) -> Any:
    return stim.Circuit(template.format(*sites))


class TableauSampler(sampler.StimSampler):
    """For any circuit that the method takes."""

    def __init__(self, script: sampler.StimScript, poll: sampler.Poll) -> None:
        super().__init__(script, poll)
        self._moments = {segment: _moments(segment) for segment in stoppable(self.segments)}

    def draw(self, seed: int, count: int, poll: sampler.Poll) -> sampler.Samples:
        script, random = self.script, np.random.default_rng([seed, 1])
        tableaus = [self.new_tableau(each) for each in random.integers(2**63, size=count).tolist()]
        samples = sampler.Samples(np.zeros((script.num_bits, count), np.uint8), [], [])
        for step, here in self.walk(samples.bits, seed, poll):
            shots = np.flatnonzero(here).tolist()
            own = [tableaus[shot] for shot in shots]
            if isinstance(step, StimSegment):
                for moment in self._moments[step]:
                    _advance(own, moment, random)
                    poll()
                if step.bits:
                    records = (each.current_measurement_record()[-len(step.bits) :] for each in own)
                    outcomes = np.frombuffer(b"".join(map(bytes, records)), np.uint8)
                    samples.bits[np.ix_(step.bits, shots)] = outcomes.reshape(len(own), -1).T
            elif isinstance(step, ops.Inspect):
                # The last shot comes first, so that a save that keeps only it skips the others.
                for shot in reversed(shots):
                    bits = np.packbits(samples.bits[:, shot], bitorder="little").tobytes()
                    clbits, tableau = int.from_bytes(bits, "little"), tableaus[shot].copy(seed=0)
                    samples.saved.append(sampler.SavedSample(step.request, shot, clbits, tableau))
            else:
                signs = np.array([self.signs(tableau, poll) for tableau in own], float)
                samples.values.append(script.strings.weights @ signs.T)
        return samples


def _advance(tableaus: list[Any], moment: _Moment, random: np.random.Generator) -> None:
    for tableau in tableaus:
        tableau.do_circuit(moment.circuit)
    if not moment.mixtures:
        return
    numbers = random.random((len(tableaus), len(moment.mixtures)))
    drawn = np.nonzero(numbers < moment.chances)
    for shot, k, number in zip(*(each.tolist() for each in (*drawn, numbers[drawn])), strict=True):
        sites, (templates, cumulative) = moment.mixtures[k]
        tableaus[shot].do_circuit(_branch(templates[bisect.bisect(cumulative, number)], sites))
