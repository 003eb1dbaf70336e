"""Programs made below the backend."""

import numpy as np

from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.observables import read_observables
from qiskit_numu.methods.experiment import Experiment, Settings, Source
from qiskit_numu.planner.candidate import Resources
from qiskit_numu.planner.plan import Planner


def plan(experiment):
    return Planner(Resources(fits=lambda size: True)).plan(experiment)


def source_of(circuit, noise_model=None, **settings):
    return Source(circuit, lower(circuit, noise_model), Settings(**settings), bool(noise_model))


def bound(source, values=(), trajectories=1, observables=None):
    observables = read_observables(observables, source.circuit.num_qubits)
    return plan(Experiment(source, 0, trajectories, np.array(values, float), observables))


def compiled(circuit, noise_model=None, trajectories=1, observables=None, **settings):
    return bound(source_of(circuit, noise_model, **settings), (), trajectories, observables)
