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
    BindingBatch,
    FusedGateRow,
    find_gradient,
    find_values,
)
from qiskit_numu.methods.dense.runner import DenseRunner
from qiskit_numu.results.tally import TRUNCATION_FIELDS, UNTRUNCATED, Batch
from qiskit_numu.threads.stopping import present_limits

_MOST_KEPT = 2**30  # bytes of states; beyond them, running the circuit again is about as quick


class DenseFunction(Function):
    """Exact values and gradients, by `kernels.bindings`.

    The runner of a program without gates provides each state, and the table of observables.
    """

    def __init__(self, method: Method, experiment: Experiment, is_density: bool) -> None:
        self._fused = fused = FusedCircuit(experiment.circuit, is_density)
        bare = replace(experiment)
        vars(bare)["circuit"] = replace(experiment.circuit, body=[])
        self._program = cast(Any, method.compile(bare, "naive"))
        if self._program.layout.is_single or self._program.terms.table[:, :2].any():
            raise Unsupported  # single precision, or a projector along X or Y
        site_of = {qubit: site for site, qubit in enumerate(experiment.circuit.active)}
        places = zip(fused.formulas.starts, fused.qubits, strict=True)
        rows = [(start, *map(site_of.get, qubits), NONE)[:3] for start, qubits in places]
        self._table = np.array(rows, np.int64).reshape(-1, 3)
        self._kind = BindingBatch.numba_type(self._program.scalar)
        self._idle: list[tuple[BindingBatch, list[DenseRunner]]] = []  # one for each thread so far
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
        return Gradient(float(means[0, 0]), self._fused.formulas.angles.pull_back(by_angle, point))

    def _run(self, kernel: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            bindings, runners = self._idle.pop()
        except IndexError:
            bindings, runners = self._new_bindings()
        if kernel is find_gradient and len(runners) == 1:
            self._prepare_gradient(bindings, runners)
        bindings.angles, bindings.count = self._fused.formulas.angles.at(points), len(points)
        bindings.values = means = np.empty((len(points), self._program.metadata.num_observables))
        for runner in runners:
            runner.monitor = TrialMonitor()
        entry(kernel, self._kind).call(bindings.address)
        for runner in runners:
            runner.raise_if_stopped()
        by_angle = bindings.evaluation.gradient.copy()
        self._idle.append((bindings, runners))
        return means, by_angle

    def _new_runner(self) -> DenseRunner:
        runner = DenseRunner(self._program, Batch(0, 1, 0, 0, 1), TrialMonitor())
        runner.prepare_machine()
        return runner

    def _new_bindings(self) -> tuple[BindingBatch, list[DenseRunner]]:
        runner, formulas = self._new_runner(), self._fused.formulas
        machine: Any = runner.machine
        bindings = BindingBatch(
            dense=machine.dense,
            observer=machine.observer,
            evaluation=formulas.evaluation(),
            gates=FusedGateRow.over(self._table),
            num_gates=len(self._table),
            num_angles=formulas.num_angles,
        )
        return bindings, [runner]

    def _prepare_gradient(self, bindings: BindingBatch, runners: list[DenseRunner]) -> None:
        """Add the backward state, and room for as many density operators as fit, at least one."""
        layout, limits = self._program.layout, present_limits()
        slots = max(1, min(bindings.num_gates, _MOST_KEPT // layout.nbytes)) * layout.is_density
        while slots > 1 and not limits.fits(2 * self.nbytes + slots * layout.nbytes):
            slots = slots * 3 // 4
        limits.require(2 * self.nbytes + slots * layout.nbytes)
        runners.append(self._new_runner())
        machine: Any = runners[1].machine
        bindings.backward, bindings.slots = machine.dense, slots
        bindings.kept = np.empty(slots * layout.nbytes, np.uint8)
        bindings.offsets = np.empty(16, np.int64)
        bindings.scratch = np.empty(16 * (2 * COLUMNS + 16), self._program.scalar)
