"""From an experiment to its program."""

import weakref
from collections.abc import Iterable

from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.interface import Method, Program
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.planner.unraveling import choose_unraveling
from qiskit_numu.results.outcome import Facts

_choices: weakref.WeakKeyDictionary[LoweredCircuit, dict[tuple[int, bytes], str]]
_choices = weakref.WeakKeyDictionary()


def check(experiments: Iterable[Experiment]) -> None:
    """Raise a ValueError if the method that is named cannot run one of the experiments."""
    for experiment in {(each.source, id(each.observables)): each for each in experiments}.values():
        if (reason := METHODS[experiment.source.settings.method].refusal(experiment)) is not None:
            raise ValueError(reason)


def plan(experiment: Experiment, stored: Facts | None = None) -> Program:
    """Choose how to run an experiment, and compile it. `stored` is how a checkpoint ran it."""
    settings = experiment.source.settings
    method, unraveling = METHODS[settings.method], settings.unraveling
    if unraveling == "auto":
        unraveling = _unraveling(method, experiment) if stored is None else stored.unraveling
    return method.compile(experiment, unraveling)


def _unraveling(method: Method, experiment: Experiment) -> str:
    """The choice is that of each binding alone."""
    known = _choices.setdefault(experiment.circuit, {})
    key = experiment.trajectories, experiment.values.tobytes()
    if key not in known:
        known[key] = choose_unraveling(
            method.forecast(experiment),
            experiment,
            lambda name: method.compile(experiment, name),
        )
    return known[key]
