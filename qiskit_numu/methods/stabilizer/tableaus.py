"""One shot at a time, with Stim's tableau simulator."""

import functools
from bisect import bisect
from random import Random
from typing import Any

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.methods.machine.codes import LOOP_LIMIT
from qiskit_numu.methods.machine.program import ENDLESS_LOOP
from qiskit_numu.methods.stabilizer.sampler import Poll, Sampler, Samples, Script
from qiskit_numu.methods.stabilizer.steps import Snapshot, Stretch

_LONG_RECORD = 512  # Stim hands over all its outcomes each time, so they are dropped past this


class TableauSampler(Sampler):
    """For any circuit that the method takes."""

    def __init__(self, script: Script, poll: Poll) -> None:
        from qiskit_numu.methods.stabilizer.library import stim

        super().__init__(script, poll)
        self._parsed = functools.lru_cache(maxsize=2**14)(stim.Circuit)
        self._places = {
            step.name: place for place, step in enumerate(script.steps) if type(step) is ops.Label
        }
        self._ticks = {
            stretch: [place for place, line in enumerate(circuit) if line.name == "TICK"]
            for stretch, circuit in self.circuits.items()
            if stretch.mixtures
        }
        # By the `id` of a readout error's probabilities, their running sums but for the last.
        self._edges = {
            id(matrix): matrix.cumsum(axis=1)[:, :-1].tolist()
            for stretch in self.circuits
            for _, matrix in stretch.readouts
        }

    def draw(self, seed: int, count: int, poll: Poll) -> Samples:
        random = Random(seed)
        rows, signs = zip(*[self._shot(random, poll) for _ in range(count)], strict=True)
        bits = np.frombuffer(b"".join(rows), np.uint8).reshape(count, self.script.num_bits)
        weights = self.script.strings.weights
        values = [weights @ np.array(snapshot, float).T for snapshot in zip(*signs, strict=True)]
        return Samples(bits, values)

    def _shot(self, random: Random, poll: Poll) -> tuple[bytearray, list[list[int]]]:
        """A shot's bits, and its signs [snapshot, string]."""
        steps: list[Any] = self.script.steps
        tableau = self.new_tableau(random.getrandbits(64))
        bits, signs = bytearray(self.script.num_bits), []
        place = loops = 0
        while place < len(steps):
            step = steps[place]
            kind = type(step)
            if kind is Stretch:
                if step.hazards:
                    self._do_with_mixtures(tableau, step, random)
                else:
                    tableau.do_circuit(self.circuits[step])
                if step.bits:
                    tableau = self._record(tableau, step, bits, random)
                for readout in step.readouts:
                    self._misread(bits, readout, random)
                poll()
            elif kind is ops.Jump and _is_taken(step, bits):
                if self._places[step.label] < place:
                    loops += 1
                    if loops > LOOP_LIMIT:
                        raise RuntimeError(ENDLESS_LOOP)
                    poll()
                place = self._places[step.label]
            elif kind is ops.Compute:
                step.function(bits)
            elif kind is Snapshot:
                signs.append(self.signs(tableau, poll))
            place += 1
        return bits, signs

    def _do_with_mixtures(self, tableau: Any, stretch: Stretch, random: Random) -> None:
        """Stop only at the mixtures that act. The hazard up to the next one is exponential."""
        circuit, hazards, start = self.circuits[stretch], stretch.hazards, 0
        hazard = 0.0
        while (k := bisect(hazards, hazard + random.expovariate(1.0))) < len(hazards):
            (templates, cumulative), sites = stretch.mixtures[k]
            branch = bisect(cumulative, random.random() * cumulative[-1], hi=len(templates) - 1)
            tick = self._ticks[stretch][k]
            tableau.do_circuit(circuit[start:tick])
            tableau.do_circuit(self._parsed(templates[branch].format(*sites)))
            start, hazard = tick, hazards[k]
        tableau.do_circuit(circuit[start:] if start else circuit)

    def _record(self, tableau: Any, stretch: Stretch, bits: bytearray, random: Random) -> Any:
        """Write the stretch's outcomes to its bits, and return the tableau to go on with."""
        record = tableau.current_measurement_record()
        for place, bit in enumerate(stretch.bits, -len(stretch.bits)):
            bits[bit] = record[place]
        if len(record) < _LONG_RECORD:
            return tableau
        fresh = self.new_tableau(random.getrandbits(64))
        fresh.set_inverse_tableau(tableau.current_inverse_tableau())
        return fresh

    def _misread(self, bits: bytearray, readout: ops.Readout, random: Random) -> None:
        edges = self._edges[id(readout.probabilities)][_number(bits, readout.bits)]
        recorded = bisect(edges, random.random())
        for bit in readout.bits:
            bits[bit] = recorded & 1
            recorded >>= 1


def _number(bits: bytearray, which: tuple[int, ...]) -> int:
    """Some bits as a number; the first is the least significant."""
    number = 0
    for bit in reversed(which):
        number = number << 1 | bits[bit]
    return number


def _is_taken(jump: ops.Jump, bits: bytearray) -> bool:
    condition = jump.condition
    if condition is None:
        return True
    if isinstance(condition, ops.Match):
        return (tuple(map(bits.__getitem__, condition.bits)) == condition.values) == jump.when
    return condition.table[_number(bits, condition.bits)] == jump.when
