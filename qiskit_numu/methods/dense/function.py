"""Expectation values on a dense state, as a function of a circuit's parameters."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from qiskit_numu.jit.kernels import entry
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import (
    Function,
    Gradient,
    Method,
    TrialMonitor,
    Unsupported,
    Values,
)
from qiskit_numu.machinery.interpreter.codes import NONE
from qiskit_numu.machinery.linear_maps import FusedCircuit
from qiskit_numu.methods.dense.kernels.bindings import (
    COLUMNS,
    BlockRow,
    Loop,
    find_gradient,
    find_values,
)
from qiskit_numu.methods.dense.runner import DenseRunner
from qiskit_numu.results.tally import TRUNCATION_FIELDS, UNTRUNCATED, Batch
from qiskit_numu.threads.stopping import present_limits

_MOST_KEPT = 2**30  # bytes of states; beyond them, running the circuit again is about as quick


class DenseFunction(Function):
    """It is exact. A state and its observables are those of a program without gates."""

    def __init__(self, method: Method, experiment: Experiment, is_density: bool) -> None:
        self._blocks = blocks = FusedCircuit(experiment.circuit, is_density)
        bare = replace(experiment)
        vars(bare)["circuit"] = replace(experiment.circuit, body=[])
        self._program = cast(Any, method.compile(bare, "naive"))
        if self._program.layout.is_single or self._program.terms.table[:, :2].any():
            raise Unsupported  # single precision, or a projector along X or Y
        site_of = {qubit: site for site, qubit in enumerate(experiment.circuit.active)}
        places = zip(blocks.formulas.starts, blocks.qubits, strict=True)
        rows = [(start, *map(site_of.get, qubits), NONE)[:3] for start, qubits in places]
        self._table = np.array(rows, np.int64).reshape(-1, 3)
        self._kind = Loop.numba_type(self._program.scalar)
        self._idle: list[tuple[Loop, list[DenseRunner]]] = []  # one for each thread so far
        layout = self._program.layout
        self.nbytes = self._program.nbytes
        self.metadata = self._program.metadata
        figures = UNTRUNCATED | {"max_bond_dimension": layout.dim ** (layout.num_sites // 2)}
        self._truncation = np.array([[figures[name] for name in TRUNCATION_FIELDS]])

    def values(self, points: np.ndarray) -> Values:
        means = self._run(find_values, points)[0]
        return Values(means, np.zeros_like(means), self._truncation.repeat(len(means), axis=0))

    def gradient(self, point: np.ndarray) -> Gradient:
        means, by_angle = self._run(find_gradient, point[None])
        return Gradient(float(means[0, 0]), self._blocks.formulas.angles.pull_back(by_angle, point))

    def _run(self, kernel: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            loop, runners = self._idle.pop()
        except IndexError:
            loop, runners = self._new_loop()
        if kernel is find_gradient and len(runners) == 1:
            self._prepare_gradient(loop, runners)
        loop.angles, loop.count = self._blocks.formulas.angles.at(points), len(points)
        loop.values = means = np.empty((len(points), self._program.metadata.num_observables))
        for runner in runners:
            runner.monitor = TrialMonitor()
        entry(kernel, self._kind).call(loop.address)
        for runner in runners:
            runner.raise_if_stopped()
        by_angle = loop.evaluation.gradient.copy()
        self._idle.append((loop, runners))
        return means, by_angle

    def _new_runner(self) -> DenseRunner:
        runner = DenseRunner(self._program, Batch(0, 1, 0, 0, 1), TrialMonitor())
        runner.prepare_machine()
        return runner

    def _new_loop(self) -> tuple[Loop, list[DenseRunner]]:
        runner, formulas = self._new_runner(), self._blocks.formulas
        machine: Any = runner.machine
        loop = Loop(
            dense=machine.dense,
            observer=machine.observer,
            evaluation=formulas.evaluation(),
            blocks=BlockRow.over(self._table),
            num_blocks=len(self._table),
            num_angles=formulas.num_angles,
        )
        return loop, [runner]

    def _prepare_gradient(self, loop: Loop, runners: list[DenseRunner]) -> None:
        """Keep as many density operators as fit, and at least one."""
        layout, limits = self._program.layout, present_limits()
        slots = max(1, min(loop.num_blocks, _MOST_KEPT // layout.nbytes)) * layout.is_density
        while slots > 1 and not limits.fits(2 * self.nbytes + slots * layout.nbytes):
            slots = slots * 3 // 4
        limits.require(2 * self.nbytes + slots * layout.nbytes)
        runners.append(self._new_runner())
        loop.pulled, loop.slots = runners[1].machine.dense, slots  # type: ignore[attr-defined]
        loop.kept, loop.offsets = np.empty(slots * layout.nbytes, np.uint8), np.empty(16, np.int64)
        loop.scratch = np.empty(16 * (2 * COLUMNS + 16), self._program.scalar)
