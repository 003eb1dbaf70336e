"""Whether to measure early, and by which sweep.

Forecasts rank the sweeps. They cannot see how much measurements and a circuit's structure lower
the bonds, so a run of many shots also tries the best few. A trial counts work, and reads no clock.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.bindings import bind_circuit
from qiskit_numu.methods.chain.early.strip import SweepTemplate
from qiskit_numu.methods.chain.early.sweeps import Sweep, find_sweeps
from qiskit_numu.methods.chain.forecast import COMPILE_SECONDS, Forecaster
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.interface import Forecast, Program
from qiskit_numu.methods.machine.representations import PureState
from qiskit_numu.methods.sharing import unshared
from qiskit_numu.results.batch import Batch
from qiskit_numu.unravelings.interface import Unraveling
from qiskit_numu.unravelings.unravel import name_of

_SHARE = 0.1  # of a run's time: what the search may take, and what the trials may take
_SEARCH_SECONDS = 0.01  # a search takes this long, plus twice the time to compile
_LEAST_SECONDS = 1e-6  # that an operation takes in a sweep, where no history is shared
_DENSE = 0.2  # coupled pairs over qubits squared; beyond it, the first cone holds nearly all
_DOUBT = 10.0  # the factor by which a forecast may well be wrong
_TRIAL_SECONDS = (5e-5, 5e-4)  # for each operation: a first limit, and one for when all pass it
_LONGEST_TRIAL = 2.0  # seconds
_MOST_TRIED, _MOST_FAILURES = 10, 4

Build = Callable[[Sweep | None], Program]  # without a sweep, the chain holds the whole state


class TimedSweep(NamedTuple):
    """A sweep, and the seconds that a trajectory is expected to take by it."""

    sweep: Sweep
    seconds: float


def may_sweep(experiment: Experiment) -> bool:
    """Whether only counts are asked for, with a trajectory for each shot."""
    settings = experiment.source.settings
    if settings.entanglement_samples or not settings.may_rearrange or experiment.observables:
        return False
    if settings.qubit_order == "fixed" or not 0 < experiment.shots <= experiment.trajectories:
        return False
    kinds = set(map(type, experiment.circuit.body))
    return experiment.circuit.has_counts and kinds.isdisjoint((ops.Inspect, ops.SetState))


class Search:
    """One experiment's sweeps. It is cached under the circuit, so it must not keep that alive."""

    def __init__(self, experiment: Experiment) -> None:
        circuit, self._settings = experiment.circuit, experiment.source.settings
        self._shots, self._trajectories = experiment.shots, experiment.trajectories
        self._operations = len(circuit.body)
        self._forecaster = forecaster = Forecaster(circuit, self._settings, experiment.values)
        self._whole = forecaster.of_whole()
        self._sweeps: list[Sweep] = []
        self._templates: dict[tuple[int, bool, str], SweepTemplate] = {}
        self._choices: list[TimedSweep | None] = []  # one, once it is made
        cost = _SEARCH_SECONDS + 2 * COMPILE_SECONDS * self._operations
        least = _LEAST_SECONDS * self._operations * self._trajectories
        is_sparse = len(forecaster.edges) <= _DENSE * len(circuit.active) ** 2
        if is_sparse and self._total(self._whole) > max(cost / _SHARE, least):
            self._circuit = bind_circuit(circuit, experiment.values)
            self._sweeps = find_sweeps(self._circuit, forecaster)
        self._swept = forecaster.of_sweep(self._sweeps[0].profile) if self._sweeps else {}

    def forecasts(self) -> dict[str, Forecast]:
        """Those of the way that is forecast to be quicker. This runs nothing."""
        return min(self._whole, self._swept, key=self._total)

    def forecast_of(self, choice: TimedSweep | None, unraveling: str) -> Forecast | None:
        """That of the way that was chosen, which need not be the one forecast to be quicker."""
        return (self._whole if choice is None else self._swept).get(unraveling)

    def choose(self, build: Build) -> TimedSweep | None:
        """The sweep to take, if any."""
        if not self._choices:
            self._choices = [self._choose(build)]
        return self._choices[0]

    def template(self, sweep: Sweep, unraveling: str | Unraveling) -> SweepTemplate:
        """The steps of one of this search's sweeps."""
        key = id(sweep.turns), sweep.prefer_mpos, name_of(unraveling)
        if key not in self._templates:
            representation = PureState(unraveling)
            self._templates[key] = SweepTemplate(
                self._circuit, representation, self._settings, sweep
            )
        return self._templates[key]

    def _total(self, forecasts: dict[str, Forecast]) -> float:
        """The seconds of the whole run, with the quickest unraveling."""
        count = self._trajectories
        totals = [
            f.seconds * count * unshared(f.errors, count) + f.shot * self._shots
            for f in forecasts.values()
        ]
        return min(totals, default=math.inf)

    def _choose(self, build: Build) -> TimedSweep | None:
        whole, swept = self._total(self._whole), self._total(self._swept)
        if swept > _DOUBT * whole:
            return None
        choice = self._race(build, whole / self._trajectories)
        if choice is None:
            return (
                TimedSweep(self._sweeps[0], swept / self._trajectories) if swept < whole else None
            )
        return None if self._is_whole_quicker(build, choice) else choice

    def _is_whole_quicker(self, build: Build, choice: TimedSweep) -> bool:
        """Structure may make a shared state far cheaper than forecast, as with a GHZ state."""
        whole, swept = self._total(self._whole), choice.seconds * self._trajectories
        share = unshared(self._whole["naive"].errors, self._trajectories)
        if share > 0.5 and whole > _DOUBT * swept:
            return False
        to_beat = choice.seconds / share
        limit = min(to_beat, _SHARE * swept, _LONGEST_TRIAL)
        return _trial(build(None), limit) < limit or (limit < to_beat and whole < swept)

    def _race(self, build: Build, to_beat: float) -> TimedSweep | None:
        """Try sweeps while that is a small part of the run. None if no trial was finished."""
        compiling, spent, best = COMPILE_SECONDS * self._operations, 0.0, None
        for each in _TRIAL_SECONDS:
            limit = min(each * self._operations, _LONGEST_TRIAL, _DOUBT * to_beat)
            contenders = self._contenders()
            for number, sweep in enumerate(contenders):
                is_dear = spent + compiling + limit > _SHARE * self._trajectories * limit
                if is_dear or (best is None and number == _MOST_FAILURES):
                    break
                seconds = _trial(build(sweep), limit)
                spent += compiling + min(seconds, limit)
                if seconds < limit:
                    best, limit = TimedSweep(sweep, seconds), seconds
                if number == _MOST_FAILURES and best is not None:
                    contenders.insert(number + 1, best.sweep._replace(prefer_mpos=True))
            if best is not None:
                break
        return best

    def _contenders(self) -> list[Sweep]:
        """By their forecasts, but with the best of each kind first unless it is far behind."""
        seconds = self._forecaster.seconds
        bar = _DOUBT**2 * seconds(self._sweeps[0].profile)
        distinct = {seconds(each.profile): each for each in reversed(self._sweeps)}
        sweeps = [distinct[key] for key in sorted(distinct) if key <= bar]
        firsts = {id(each) for each in {each.kind: each for each in reversed(sweeps)}.values()}
        return sorted(sweeps, key=lambda each: id(each) not in firsts)[:_MOST_TRIED]


def _trial(program: Program, limit: float) -> float:
    """The counted seconds of one trajectory, or infinity if they pass a limit."""
    return 1e-9 * program.count_work(Batch(0, 1, 0, 0, 1, share=False), 1e9 * limit)
