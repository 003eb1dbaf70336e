"""The method "heisenberg" as a function of a circuit's parameters, with its gradient."""

import functools
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_numu.linalg.orthonormal import ROUNDING
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.formulas.kernels import Evaluation
from qiskit_numu.methods.function import Function, Gradient, Values
from qiskit_numu.methods.heisenberg.accuracy import Effort
from qiskit_numu.methods.heisenberg.compiling import program_of
from qiskit_numu.methods.heisenberg.crew import Crew, Order
from qiskit_numu.methods.heisenberg.evaluator import load_kernels
from qiskit_numu.methods.heisenberg.ladder import Routes, uncapped_effort
from qiskit_numu.methods.heisenberg.maps import Transfer
from qiskit_numu.methods.heisenberg.program import HeisenbergProgram
from qiskit_numu.methods.heisenberg.recorder import Recorder
from qiskit_numu.methods.heisenberg.route import along_circuit, transfer_slopes
from qiskit_numu.methods.heisenberg.seeds import seed_of
from qiskit_numu.methods.interface import TrialMonitor
from qiskit_numu.methods.machine.blocks import Blocks
from qiskit_numu.results.batch import Batch
from qiskit_numu.results.outcome import SummedOutcome

_ACCURACY = 0.006  # as a share of the largest entry; the rest of 1% is left to the nudges below
_FIRST_TOLERANCE, _TIGHTER, _ROUNDS = 3e-4, 0.1, 4  # for the values whose caps a gradient takes
# A direction that is too light to matter for a value can matter for its gradient.
_THRESHOLD = ROUNDING
# At a Clifford angle, or where two gates cancel, bonds are narrower than just beside it, and miss
# the direction that matters. So the gradient is taken at angles that are nudged a little. If
# nothing is truncated, the tiniest nudge brings that direction back.
_TINY_NUDGE, _EXACT_CAP, _EXACT_WORK = 1e-7, 64, 8e6
# Under a cap the direction must be heavy enough to be kept. The gradient is then the mean of two,
# at angles so far to either side.
_NUDGE, _NEAR = 0.005, 1e-7
_MOST_BENDING = 200  # angles that bend one entry of a gradient, each by up to half a squared nudge


class _Slopes(NamedTuple):
    """A value with its `error`, its derivatives by the angles, and their `change` at lower caps."""

    value: float
    error: float
    slopes: np.ndarray
    change: np.ndarray


class HeisenbergFunction(Function):
    """Only the matrices and the frames of the experiment's program change from point to point."""

    def __init__(self, experiment: Experiment, method: str) -> None:
        self._blocks = Blocks(experiment.circuit, is_density=True)
        self._formulas, self._width = self._blocks.formulas, experiment.circuit.num_qubits
        angles = self._formulas.angles.at(experiment.values[None])[0]
        layers = [self._transfers(self._formulas.evaluate(angles).numbers)]
        self._program = program_of(experiment, method, layers)
        self.facts = self._program.facts
        factors = [factor for each in self._program.strands for _, factor in each.uses]
        self._size, self._norm = sum(map(abs, factors)), math.hypot(*factors)

    def values(self, points: np.ndarray) -> Values:
        load_kernels()
        outcomes = []
        for angles in self._formulas.angles.at(points):
            program, parts = self._at(self._formulas.evaluate(angles)), self._program.facts.parts
            tally = program.run(Batch(0, parts, 0, 0, parts), TrialMonitor())
            outcomes.append(SummedOutcome(program.facts, tally, 0))
        return Values(
            np.array([each.expectation_values[0][-1] for each in outcomes]),
            np.array([each.truncation_error[-1] for each in outcomes]),
            np.array([[*each.truncation.values()] for each in outcomes]),
        )

    def gradient(self, point: np.ndarray) -> Gradient:
        return self._exact_gradient(point) or self._truncated_gradient(point)

    def _exact_gradient(self, point: np.ndarray) -> Gradient | None:
        """One pass each way, if every term has so small a light cone that it needs no cap."""
        angles, nudge = self._formulas.angles, self._nudge(_TINY_NUDGE)
        evaluation = self._formulas.evaluate(angles.at(point[None])[0] + nudge)
        program, monitor = self._at(evaluation), TrialMonitor()
        recorder = Recorder(monitor.reserve, monitor.report)
        sums = {k: np.zeros(len(each.graph.matrices)) for k, each in program.routes.items()}
        value = float(program.constants[0])
        for part in itertools.chain(*program.strata):  # the hardest first, to give up soon
            strand = program.strands[part]
            routes, factor = program.routes[strand.is_local], sum(f for _, f in strand.uses)
            cap = min(routes.cap or _EXACT_CAP, _EXACT_CAP)
            effort = uncapped_effort(routes, strand, Effort(cap, _THRESHOLD, _EXACT_WORK))
            if effort is None:
                return None
            order = Order(routes.graph, seed_of(strand.terms, routes.graph.starts[0]), 0, effort)
            attempt = recorder.record(*order)
            if attempt is None or attempt.is_capped or program.is_blind:
                return None
            value += factor * attempt.value
            sums[strand.is_local] += factor * recorder.slopes(*order)
        slopes = self._by_angles(program, evaluation, sums)
        # No second derivative exceeds the observable's size, and the nudges have random signs.
        bias = math.hypot(*nudge) * self._size * angles.sensitivity(point)
        return Gradient(value - slopes @ nudge, angles.pull_back(slopes, point), bias)

    def _truncated_gradient(self, point: np.ndarray) -> Gradient:
        """Values are made more accurate until their gradient stops changing."""
        angles, tolerance = self._formulas.angles.at(point[None])[0], _FIRST_TOLERANCE
        nudges = self._nudges(angles)
        for _ in range(_ROUNDS):
            found = [self._slopes(angles + nudge, tolerance) for nudge in nudges]
            pull_back = functools.partial(self._formulas.angles.pull_back, point=point)
            pulled = [[pull_back(each.slopes), pull_back(each.change)] for each in found]
            slopes, change = np.mean(pulled, axis=0)
            largest = abs(slopes).max(initial=0.0)
            error = abs(change).max(initial=0.0) + max(each.error for each in found)
            if error <= max(_ACCURACY * largest, 1e-7 * self._size):
                break
            tolerance *= _TIGHTER
        if len(nudges) == 1:
            return Gradient(found[0].value, slopes, error + 1e-5 * largest)
        bending = min(int(np.count_nonzero(nudges[0])), _MOST_BENDING) * _NUDGE**2 / 2
        bias = bending * largest + _NUDGE * abs(pulled[0][0] - pulled[1][0]).max()
        # Pairs of nudges move even a gradient that vanishes here with all of its derivatives.
        bias += _NUDGE**2 * self._norm * self._formulas.angles.sensitivity(point)
        return Gradient(float(self.values(point[None]).means[0, 0]), slopes, error + bias)

    def _nudges(self, angles: np.ndarray) -> list[np.ndarray | float]:
        varies = self._formulas.angles.varies
        apart = abs((angles[varies] + np.pi / 4) % (np.pi / 2) - np.pi / 4)  # from a Clifford angle
        is_near = apart < _NUDGE / 5
        if not (is_near.any() or (np.diff(np.sort(apart)) < _NEAR).any()):
            return [0.0]
        return [self._nudge(_NUDGE), -self._nudge(_NUDGE)]

    def _nudge(self, size: float) -> np.ndarray:
        """A change of about this size in every angle that varies. It is the same in each call."""
        rng, varies = np.random.default_rng(0), self._formulas.angles.varies
        return size * varies * rng.choice([-1, 1], len(varies)) * rng.uniform(0.7, 1.3, len(varies))

    def _transfers(self, numbers: np.ndarray) -> list[Transfer]:
        places = zip(self._blocks.qubits, self._formulas.starts, strict=True)
        return [
            Transfer(
                qubits, numbers[start : start + 16 ** len(qubits)].reshape(4 ** len(qubits), -1)
            )
            for qubits, start in places
        ]

    def _at(self, evaluation: Evaluation) -> HeisenbergProgram:
        layers = [self._transfers(evaluation.numbers)]
        routes = {
            is_local: Routes(along_circuit(layers, self._width, is_local), old.cap, old.threshold)
            for is_local, old in self._program.routes.items()
        }
        return replace(self._program, routes=routes, _known={})

    def _slopes(self, angles: np.ndarray, tolerance: float) -> _Slopes:
        evaluation = self._formulas.evaluate(angles)
        program, crew = self._at(evaluation), Crew(TrialMonitor(), False)
        strands = [s._replace(tolerance=min(s.tolerance, tolerance)) for s in program.strands]
        program, value = replace(program, strands=strands), float(program.constants[0])
        sums = {k: np.zeros((2, len(each.graph.matrices))) for k, each in program.routes.items()}
        error, recorder = 0.0, Recorder(crew.reserve_beside, crew.report)
        for part, strand in enumerate(strands):
            best, own_error, *_ = program.answer(crew, part)
            factor = sum(factor for _, factor in strand.uses)
            route, effort = next(key for key, attempt in crew.known.items() if attempt is best)
            effort = effort._replace(threshold=min(effort.threshold, _THRESHOLD), work=math.inf)
            order = Order(route, seed_of(strand.terms, route.starts[0]), 0, effort)
            taped, size = recorder.record(*order), sums[strand.is_local].shape[1]
            slopes = recorder.slopes(*order)[:size]
            value, error = value + factor * best.value, math.hypot(error, factor * own_error)
            sums[strand.is_local][0] += factor * slopes
            if taped is not None and taped.is_capped:
                lower = effort._replace(cap=max(1, 2 * taped.max_bond_dimension // 3))
                recorder.record(*(rougher := order._replace(effort=lower)))
                sums[strand.is_local][1] += factor * (slopes - recorder.slopes(*rougher)[:size])
        rows = ({kind: own[row] for kind, own in sums.items()} for row in range(2))
        return _Slopes(value, error, *(self._by_angles(program, evaluation, row) for row in rows))

    def _by_angles(
        self, program: HeisenbergProgram, evaluation: Evaluation, sums: dict[bool, np.ndarray]
    ) -> np.ndarray:
        """The derivatives by the angles, from those by the matrices of each route."""
        for is_local, own in sums.items():
            found = transfer_slopes(program.routes[is_local].graph, own)
            for start, slope in zip(self._formulas.starts, found, strict=True):
                evaluation.adjoints[start : start + slope.size] += slope.ravel()
        return self._formulas.pull_back(evaluation)
