"""Programs made below the backend."""

import numpy as np

from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.machinery.experiment import Experiment, Settings, Source
from qiskit_numu.planner.field import Resources
from qiskit_numu.planner.plan import Plan


def plan(experiment):
    return Plan(experiment, Resources(fits=lambda size: True)).program()


def work_of(program, batch, limit=np.inf):
    """The work of a batch, or infinity if it passes a limit."""
    trial = program.trial(batch._replace(limit=limit))
    return trial.least if trial.is_finished else np.inf


def source_of(circuit, noise_model=None, **settings):
    return Source(circuit, lower(circuit, noise_model), Settings(**settings), bool(noise_model))


def experiment_of(circuit, observables=None, trajectories=1, **settings):
    observables = read_observables(observables, circuit.num_qubits)
    return Experiment(source_of(circuit, **settings), 0, trajectories, observables=observables)


def bound(source, values=(), trajectories=1, observables=None):
    observables = read_observables(observables, source.circuit.num_qubits)
    return plan(Experiment(source, 0, trajectories, np.array(values, float), observables))


def compiled(circuit, noise_model=None, trajectories=1, observables=None, **settings):
    return bound(source_of(circuit, noise_model, **settings), (), trajectories, observables)
