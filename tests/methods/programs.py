"""Programs made below the backend."""

import numpy as np

from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.machinery.experiment import Experiment, Settings, Source
from qiskit_numu.planner.plan import Plan
from qiskit_numu.planner.race import Resources


def plan(experiment):
    return Plan(experiment, Resources(fits=lambda size: True)).program()


def work_of(program, batch, limit=np.inf):
    """The counted nanoseconds of a batch, or infinity if they pass a limit."""
    trial = program.trial(batch._replace(limit=limit))
    return 1e9 * trial.least if trial.is_finished else np.inf


def source_of(circuit, noise_model=None, **settings):
    return Source(circuit, lower(circuit, noise_model), Settings(**settings), bool(noise_model))


def bound(source, values=(), trajectories=1, observables=None):
    observables = read_observables(observables, source.circuit.num_qubits)
    return plan(Experiment(source, 0, trajectories, np.array(values, float), observables))


def compiled(circuit, noise_model=None, trajectories=1, observables=None, **settings):
    return bound(source_of(circuit, noise_model, **settings), (), trajectories, observables)
