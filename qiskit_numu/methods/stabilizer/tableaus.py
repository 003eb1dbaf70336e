"""Samples with one tableau for each shot, and builds the tables that `kernels` runs on."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.jit.kernels import entry
from qiskit_numu.methods.stabilizer import kernels, sampler
from qiskit_numu.methods.stabilizer.channels import Mixture
from qiskit_numu.methods.stabilizer.kernels import MULTIPLY, NEGATE, Tableaus
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.methods.stabilizer.steps import StimSegment

_CERTAIN = 50.0  # the hazard of a mixture that always acts: exp(−50) is below rounding
_SIGNS = np.array([1.0, -1.0, 0.0])  # by what PEEK writes
Steps = tuple[tuple[int, int, int, int], ...]  # as in `RowStep`
# Rows 0 and 1 are those of X and Z on a gate's first qubit, and rows 2 and 3 on its second.
_STEPS: dict[str, Steps] = {
    "X": ((NEGATE, 1, 1, 0),),
    "Y": ((NEGATE, 0, 0, 0), (NEGATE, 1, 1, 0)),
    "Z": ((NEGATE, 0, 0, 0),),
    "H": ((kernels.SWAP, 0, 1, 0),),
    "S": ((MULTIPLY, 0, 1, 3),),
    "S_DAG": ((MULTIPLY, 0, 1, 1),),
    "SQRT_X": ((MULTIPLY, 1, 0, 3),),
    "SQRT_X_DAG": ((MULTIPLY, 1, 0, 1),),
    "CX": ((MULTIPLY, 0, 2, 0), (MULTIPLY, 3, 1, 0)),
    "CZ": ((MULTIPLY, 0, 3, 0), (MULTIPLY, 2, 1, 0)),
    "M": ((kernels.MEASURE, 1, 1, 0),),
    "R": ((kernels.RESET, 1, 1, 0),),
}


def load_kernel() -> Callable[..., int]:
    """Compile the kernel, or load it from the cache."""
    return entry(kernels.advance, Tableaus.numba_type()).call


class TableauSampler(sampler.StimSampler):
    """For any circuit that the method takes."""

    def __init__(self, script: sampler.StimScript, poll: sampler.Poll) -> None:
        super().__init__(script, poll)
        self._tables = {each: _tables(each.entries, poll) for each in self.segments}
        sites, self._words = np.arange(script.num_sites), (script.num_sites + 63) // 64
        peeks = []
        for string in script.strings.letters:
            own, letters = zip(*string, strict=True) if string else ((), ())
            peeks.append(((*own, len(sites)), letters))
        self._peeks = _tables(peeks, poll)
        self._start = np.zeros((len(sites) + 1, 2, 1 + 2 * self._words), np.int64)
        for part in range(2):
            self._start[sites, part, 1 + part * self._words + sites // 64] = 1 << sites % 64

    @staticmethod
    def load() -> None:
        load_kernel()

    def draw(self, seed: int, count: int, poll: sampler.Poll) -> sampler.Samples:
        script, states = self.script, np.repeat(self._start[None], count, axis=0)
        samples = sampler.Samples(np.zeros((script.num_bits, count), np.uint8), [], [])
        job = Tableaus(states=states, num_sites=script.num_sites, words=self._words)
        job.stream = seed - 2**63
        for step, here in self.walk(samples.bits, seed, poll):
            shots = np.flatnonzero(here)
            if isinstance(step, StimSegment):
                outcomes = _advance(job, self._tables[step], shots, len(step.bits))
                rows = np.array(step.bits, int)
                samples.bits[rows if len(shots) == count else (rows[:, None], shots)] = outcomes
            elif isinstance(step, ops.Inspect):
                # The last shot comes first, so that a save that keeps only it skips the others.
                for shot in shots[::-1].tolist():
                    bits = np.packbits(samples.bits[:, shot], bitorder="little").tobytes()
                    tableau = functools.partial(self._for_stim, states[shot].copy())
                    clbits = int.from_bytes(bits, "little")
                    samples.saved.append(sampler.SavedSample(step.request, shot, clbits, tableau))
            else:
                signs = _SIGNS[_advance(job, self._peeks, shots, len(script.strings.letters))]
                samples.values.append(script.strings.weights @ signs)
        return samples

    def _for_stim(self, state: np.ndarray) -> Any:
        """A state as a `stim.TableauSimulator`."""
        words = np.ascontiguousarray(state[:-1, :, 1:]).reshape(-1, 2, 2, self._words)
        parts = np.unpackbits(words.view(np.uint8), -1, len(words), bitorder="little").view(bool)
        signs = (state[:-1, :, 0] - (parts[:, :, 0] & parts[:, :, 1]).sum(axis=2)) & 2 > 0
        tiles = {f"{'xz'[a]}2{'xz'[b]}": parts[:, a, b] for a in range(2) for b in range(2)}
        tableau = self.new_tableau(0)
        inverse = stim.Tableau.from_numpy(**tiles, x_signs=signs[:, 0], z_signs=signs[:, 1])
        tableau.set_inverse_tableau(inverse)
        return tableau


def _advance(job: Tableaus, tables: dict[str, Any], shots: np.ndarray, reads: int) -> np.ndarray:
    """Take some shots through a segment with `reads` outcomes. Return those as [outcome, shot]."""
    for name, table in tables.items():
        setattr(job, name, table)
    job.shots, job.num_shots, job.num_outcomes = shots, len(shots), 0
    job.outcomes = outcomes = np.empty((len(shots), reads), np.uint8)
    load_kernel()(job.address)
    return outcomes.T


def _tables(entries: Sequence[tuple[tuple[int, ...], Any]], poll: sampler.Poll) -> dict[str, Any]:
    """The fields of `Tableaus` for some templates, mixtures or strings, each with its sites."""
    steps: list[tuple[int, ...]] = []
    branches: list[tuple[int, int, float]] = []
    rows: list[int] = []

    @functools.cache
    def first_branch(action: Any) -> tuple[int, float]:
        own, edges, hazard = [action], [1.0], 0.0
        if isinstance(action, Mixture):
            own, chance = list(action.templates), action.cumulative[-1]
            edges = [edge / chance for edge in action.cumulative]
            hazard = -math.log1p(-chance) if chance < 1 else _CERTAIN
        for each, edge in zip(own, edges, strict=True):
            start = len(steps)
            steps.extend(_steps_of(each) if isinstance(each, str) else _peek(each))
            branches.append((start, len(steps), edge))
        poll()
        return len(branches) - len(own), hazard

    @functools.cache
    def first_row(sites: tuple[int, ...]) -> int:
        rows.extend(2 * site + part for site in sites for part in range(2))
        return len(rows) - 2 * len(sites)

    found = [(first_row(sites), *first_branch(action)) for sites, action in entries]
    return {
        "operations": _table(kernels.TableauOperation, ("rows", "branch", "hazard"), found),
        "num_operations": len(found),
        "branches": _table(kernels.MixtureBranch, ("start", "stop", "edge"), branches),
        "steps": _table(kernels.RowStep, ("code", "row", "other", "power"), steps),
        "rows": np.array(rows, np.int64),
    }


def _table(struct: Any, names: tuple[str, ...], rows: Sequence[tuple[Any, ...]]) -> Any:
    table = struct.table(len(rows) + 1)
    for name, column in zip(names, zip(*rows, strict=True), strict=False):
        table.columns[name][:-1] = column
    return table


@functools.lru_cache(maxsize=4096)
def _steps_of(template: str) -> Steps:
    steps = []
    for line in stim.Circuit(template.replace("{", "").replace("}", "")):
        for gate in [line] if line.name in _STEPS else stim.Circuit(str(line)).decomposed():
            for group in gate.target_groups():
                rows = [2 * target.value + part for target in group for part in range(2)]
                parts = _STEPS[gate.name]
                steps += [(code, rows[a], rows[b], power) for code, a, b, power in parts]
    return tuple(steps)


def _peek(letters: tuple[int, ...]) -> Steps:
    """The steps that read a string: multiply its rows into a scratch row, with Y = iXZ."""
    product = 2 * len(letters)
    steps = [(kernels.CLEAR, product, product, 0)]
    for k, letter in enumerate(letters):
        steps += [(MULTIPLY, product, 2 * k, int(letter == 2))] * (letter < 3)
        steps += [(MULTIPLY, product, 2 * k + 1, 0)] * (letter > 1)
    return (*steps, (kernels.PEEK, product, product, 0))
