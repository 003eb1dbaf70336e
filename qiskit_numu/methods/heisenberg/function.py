"""The method "heisenberg" as a function of a circuit's parameters, with its gradient.

Each term is differentiated by the matrices of its geometry, in reverse mode. The chain rule then
leads from those to the transfer matrices, the gates' angles and the parameters. Under a cap, the
change of the gradient at two thirds of the cap estimates its error.
"""

import functools
import itertools
import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from qiskit_numu.linalg.orthonormal import NEGLIGIBLE_WEIGHT
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.formulas.kernels import Evaluation
from qiskit_numu.machinery.interface import Function, Gradient, TrialMonitor, Values
from qiskit_numu.machinery.linear_maps import FusedCircuit, Transfer
from qiskit_numu.methods.heisenberg.accuracy import AttemptLimits, error_of
from qiskit_numu.methods.heisenberg.convergence import (
    Attempter,
    Geometries,
    Request,
    uncapped_limits,
)
from qiskit_numu.methods.heisenberg.evaluator import load_kernels
from qiskit_numu.methods.heisenberg.geometry import along_circuit, transfer_derivatives
from qiskit_numu.methods.heisenberg.program import HeisenbergProgram, program_of
from qiskit_numu.methods.heisenberg.recorder import Recorder
from qiskit_numu.methods.heisenberg.terms import initial_operator
from qiskit_numu.results.outcome import SummedOutcome
from qiskit_numu.results.tally import Batch

_ACCURACY = 0.006  # as a share of the largest entry; the rest of 1% is left to the nudges below
_FIRST_TOLERANCE, _TIGHTER, _ROUNDS = 3e-4, 0.1, 4  # for the values whose caps a gradient takes
# A direction that is too light to matter for a value can matter for its gradient.
_THRESHOLD = NEGLIGIBLE_WEIGHT
_FIRST_CAP, _FIRST_WORK = 64, 4e6  # the limits of a first attempt at each term
# At a Clifford angle, or where two gates cancel, bonds are narrower than just beside it, and miss
# the direction that matters. So the gradient is then taken at angles that are nudged. If nothing is
# truncated, and the graph has no loop that would make it look faint, a tiny nudge brings that
# direction back. Otherwise the gradient is the mean of two, with a larger nudge to either side.
_TINY_NUDGE, _NUDGE, _NEAR = 1e-7, 0.005, 1e-7
_MOST_BENDING = 200  # angles that bend one entry of a gradient, each by up to half a squared nudge


class _Derivatives(NamedTuple):
    """A value with its `error`, its derivatives, and their `change` at lower caps."""

    value: float
    error: float
    derivatives: np.ndarray
    change: np.ndarray


class HeisenbergFunction(Function):
    """Only the matrices and the bases of the experiment's program change from point to point."""

    def __init__(self, experiment: Experiment, method: str) -> None:
        self._fused = FusedCircuit(experiment.circuit, is_density=True)
        self._formulas, self._width = self._fused.formulas, experiment.circuit.num_qubits
        angles = self._formulas.angles.at(experiment.values[None])[0]
        layers = [self._transfers(self._formulas.evaluate(angles).numbers)]
        self._program = program_of(experiment, method, layers)
        self.metadata = self._program.metadata
        factors = [factor for each in self._program.terms for _, factor in each.uses]
        self._size, self._norm = sum(map(abs, factors)), math.hypot(*factors)

    def values(self, points: np.ndarray) -> Values:
        load_kernels()
        outcomes = []
        for angles in self._formulas.angles.at(points):
            program, parts = self._at(self._formulas.evaluate(angles)), self._program.metadata.parts
            tally = program.run(Batch(0, parts, 0, 0, parts), TrialMonitor())
            outcomes.append(SummedOutcome(program.metadata, tally, 0))
        return Values(
            np.array([each.expectation_values[0][-1] for each in outcomes]),
            np.array([each.truncation_error[-1] for each in outcomes]),
            np.array([[*each.truncation.values()] for each in outcomes]),
        )

    def gradient(self, point: np.ndarray) -> Gradient:
        angles = self._formulas.angles.at(point[None])[0]
        if not self._is_special(angles):
            value, derivatives, error, _ = self._converged(point, [angles])
            return Gradient(value, derivatives, error + 1e-5 * abs(derivatives).max(initial=0.0))
        sensitivity, nudge = self._formulas.angles.sensitivity(point), self._nudge(_TINY_NUDGE)
        graphs = (geometries.graph for geometries in self._program.geometries.values())
        is_forest = all(graph.is_forest for graph in graphs)
        if is_forest and (found := self._derivatives(angles + nudge, tolerance=None)):
            # No second derivative exceeds the observable's size, and the nudges have random signs.
            bias = math.hypot(*nudge) * self._size * sensitivity
            derivatives = self._formulas.angles.pull_back(found.derivatives, point)
            return Gradient(found.value - found.derivatives @ nudge, derivatives, bias)
        nudge = self._nudge(_NUDGE)
        _, derivatives, error, spread = self._converged(point, [angles + nudge, angles - nudge])
        bending = min(int(np.count_nonzero(nudge)), _MOST_BENDING) * _NUDGE**2 / 2
        bias = bending * abs(derivatives).max(initial=0.0) + _NUDGE * spread
        # Pairs of nudges move even an entry that vanishes here with its first derivatives.
        bias += _NUDGE**2 * self._norm * sensitivity
        return Gradient(float(self.values(point[None]).means[0, 0]), derivatives, error + bias)

    def _converged(
        self, point: np.ndarray, sides: list[np.ndarray]
    ) -> tuple[float, np.ndarray, float, float]:
        """Make the values at some angles more accurate, until their mean gradient stops changing.

        Returns the first value, that gradient, its error, and the spread of the sides' gradients.
        """
        pull_back = functools.partial(self._formulas.angles.pull_back, point=point)
        for tolerance in _FIRST_TOLERANCE * _TIGHTER ** np.arange(_ROUNDS):
            found = [cast(_Derivatives, self._derivatives(angles, tolerance)) for angles in sides]
            pairs = [[pull_back(each.derivatives), pull_back(each.change)] for each in found]
            pulled = np.array(pairs)
            derivatives, change = pulled.mean(axis=0)
            error = abs(change).max(initial=0.0) + max(each.error for each in found)
            if error <= max(_ACCURACY * abs(derivatives).max(initial=0.0), 1e-7 * self._size):
                break
        return found[0].value, derivatives, error, np.ptp(pulled[:, 0], axis=0).max(initial=0.0)

    def _is_special(self, angles: np.ndarray) -> bool:
        """Whether an angle is near a Clifford angle, or two angles may cancel."""
        varying = angles[self._formulas.angles.varies]
        apart = abs((varying + np.pi / 4) % (np.pi / 2) - np.pi / 4)
        return bool((apart < _NUDGE / 5).any() or (np.diff(np.sort(apart)) < _NEAR).any())

    def _nudge(self, size: float) -> np.ndarray:
        """A change of about this size in every angle that varies. It is the same in each call."""
        rng, varies = np.random.default_rng(0), self._formulas.angles.varies
        return size * varies * rng.choice([-1, 1], len(varies)) * rng.uniform(0.7, 1.3, len(varies))

    def _transfers(self, numbers: np.ndarray) -> list[Transfer]:
        places = zip(self._fused.qubits, self._formulas.starts, strict=True)
        return [
            Transfer(
                qubits, numbers[start : start + 16 ** len(qubits)].reshape(4 ** len(qubits), -1)
            )
            for qubits, start in places
        ]

    def _at(self, evaluation: Evaluation) -> HeisenbergProgram:
        layers = [self._transfers(evaluation.numbers)]
        geometries = {
            is_local: Geometries(
                along_circuit(layers, self._width, is_local), old.cap, old.threshold
            )
            for is_local, old in self._program.geometries.items()
        }
        return replace(self._program, geometries=geometries, _known={})

    def _derivatives(self, angles: np.ndarray, tolerance: float | None) -> _Derivatives | None:
        """With no tolerance, this gives up at the first term that needs a cap."""
        evaluation = self._formulas.evaluate(angles)
        program, attempter = self._at(evaluation), Attempter(TrialMonitor())
        terms = [s._replace(tolerance=min(s.tolerance, tolerance or 0)) for s in program.terms]
        program, value = replace(program, terms=terms), float(program.constants[0])
        graphs = {k: each.graph for k, each in program.geometries.items()}
        sums = {k: np.zeros((2, len(graph.matrices))) for k, graph in graphs.items()}
        error, recorder = 0.0, Recorder(attempter.reserve, attempter.report)
        for part in itertools.chain(*program.strata):  # the hardest first, to give up soon
            found = _uncapped(program, part, recorder)
            if found is None and tolerance is None:
                return None
            own = found or _capped(program, part, recorder, attempter)
            factor, total = sum(f for _, f in terms[part].uses), sums[terms[part].is_local]
            value, error = value + factor * own.value, math.hypot(error, factor * own.error)
            total[0] += factor * own.derivatives[: total.shape[1]]
            total[1, : len(own.change)] += factor * own.change[: total.shape[1]]
        gradients = []
        for row in range(2):
            for is_local, total in sums.items():
                by_transfer = transfer_derivatives(program.geometries[is_local].graph, total[row])
                for start, adjoint in zip(self._formulas.starts, by_transfer, strict=True):
                    evaluation.adjoints[start : start + adjoint.size] += adjoint.ravel()
            gradients.append(self._formulas.pull_back(evaluation))
        return _Derivatives(value, error, *gradients)


def _uncapped(program: HeisenbergProgram, part: int, recorder: Recorder) -> _Derivatives | None:
    """A term's derivatives by its geometry's matrices, if its light cone needs no cap."""
    evolved = program.terms[part]
    geometries = program.geometries[evolved.is_local]
    most = AttemptLimits(min(geometries.cap or _FIRST_CAP, _FIRST_CAP), _THRESHOLD, _FIRST_WORK)
    if program.is_blind or (limits := uncapped_limits(geometries, evolved, most)) is None:
        return None
    initial = initial_operator(evolved.products, geometries.graph.starts[0])
    request = Request(geometries.graph, initial, 0, limits)
    if (attempt := recorder.record(*request)) is None or attempt.is_capped:
        return None
    error = error_of([attempt], evolved.is_pauli, geometries.graph.shortest_loop)
    return _Derivatives(attempt.value, error, recorder.derivatives(*request), np.empty(0))


def _capped(
    program: HeisenbergProgram, part: int, recorder: Recorder, attempter: Attempter
) -> _Derivatives:
    """A term's derivatives at the cap that its value needs, and their change at a lower cap."""
    best, error, *_ = program.answer(attempter, part)
    geometry, limits = next(key for key, attempt in attempter.known.items() if attempt is best)
    limits = limits._replace(threshold=min(limits.threshold, _THRESHOLD), work=math.inf)
    initial = initial_operator(program.terms[part].products, geometry.starts[0])
    request = Request(geometry, initial, 0, limits)
    taped = recorder.record(*request)
    derivatives = recorder.derivatives(*request)
    change = np.empty(0)
    if taped is not None and taped.is_capped:
        lower = limits._replace(cap=max(1, 2 * taped.max_bond_dimension // 3))
        recorder.record(*(rougher := request._replace(limits=lower)))
        change = derivatives - recorder.derivatives(*rougher)
    return _Derivatives(best.value, error, derivatives, change)
