"""From an experiment to its program."""

import warnings
import weakref
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from qiskit_numu.methods.experiment import AUTOMATIC, Experiment, Source
from qiskit_numu.methods.interface import Program
from qiskit_numu.methods.registry import METHODS, UNSPLIT
from qiskit_numu.planner.automatic import Choice, Hopeless, candidates_for, choose, quicker_form
from qiskit_numu.planner.candidate import Candidate, Resources
from qiskit_numu.planner.freedom import as_run_by
from qiskit_numu.planner.unraveling import choose_unraveling
from qiskit_numu.results.outcome import Facts


class Planner:
    """Plans the experiments of one job. The choice for each is what it would be alone."""

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self._named: tuple[Any, Candidate] | None = None
        self._unravelings = weakref.WeakKeyDictionary[Source, dict[Any, str]]()

    def check(self, experiments: Iterable[Experiment]) -> None:
        """Raise a ValueError if a method that is named cannot run one of the experiments.

        Only one binding of a sweep is checked. A method refuses any other when it compiles it.
        """
        for experiment in {(e.source, id(e.observables)): e for e in experiments}.values():
            method = METHODS.get(experiment.source.settings.method)
            if method is not None and (reason := method.refusal(experiment)) is not None:
                raise ValueError(reason)

    def named(self, experiment: Experiment) -> Candidate:
        """The method of an experiment that is not left to `automatic`."""
        if self._named is None or self._named[0] != _key(experiment):
            method = METHODS[experiment.source.settings.method]
            self._named = _key(experiment), Candidate(method, experiment, self.resources)
        return self._named[1]

    def plan(self, experiment: Experiment, stored: Facts | None = None) -> Program:
        """Choose how to run an experiment, and compile it. `stored` is how a checkpoint ran it."""
        unraveling = experiment.source.settings.unraveling
        if stored is not None:
            method = (UNSPLIT if stored.is_unsplit else METHODS)[stored.method]
            unraveling = stored.unraveling if unraveling == "auto" else unraveling
            program = method.compile(as_run_by(method, experiment), unraveling)
            return _noted(program, stored.reason, stored.is_unsplit)
        winner, reason = self._choose(experiment)
        if unraveling == "auto":
            unraveling = self._unraveling(winner)
        if winner.tried and len(winner.forecasts) == 1:  # it may have kept what its trials found
            program = winner.program
        else:
            program = winner.method.compile(winner.experiment, unraveling)
        return _noted(program, reason, winner.method in UNSPLIT.values())

    def _choose(self, experiment: Experiment) -> Choice:
        settings = experiment.source.settings
        if settings.method != AUTOMATIC:
            return Choice(quicker_form(self.named(experiment)), "")
        try:
            return choose(candidates_for(experiment, self.resources))
        except Hopeless as error:
            if "method" in settings.named or error.choice is None:
                raise ValueError(str(error)) from None
            warnings.warn(str(error), stacklevel=1)  # a primitive's job is not refused on a guess
            return error.choice

    def _unraveling(self, winner: Candidate) -> str:
        experiment, method = winner.experiment, winner.method
        known, key = self._unravelings.setdefault(experiment.source, {}), _key(experiment)[1:]
        if (method, key) not in known:
            known[method, key] = choose_unraveling(
                winner.forecasts, experiment, lambda name: method.compile(experiment, name)
            )
        return known[method, key]


def _key(experiment: Experiment) -> tuple[Any, ...]:
    """Experiments with the same key get the same program."""
    numbers = experiment.shots, experiment.trajectories, experiment.precision
    return experiment.source, *numbers, id(experiment.observables), experiment.values.tobytes()


def _noted(program: Any, reason: str, is_unsplit: bool) -> Program:
    if not (reason or is_unsplit):
        return program
    return replace(program, facts=program.facts._replace(reason=reason, is_unsplit=is_unsplit))
