"""Choosing the method: among all of them, or between a chain and its unsplit form."""

import contextlib
import math
from typing import NamedTuple

from qiskit_numu.methods.experiment import Experiment, Settings
from qiskit_numu.methods.interface import Peak, TrialMonitor
from qiskit_numu.methods.registry import METHODS, UNSPLIT
from qiskit_numu.planner.candidate import Candidate, Resources
from qiskit_numu.planner.freedom import as_run_by, requirements
from qiskit_numu.planner.race import race
from qiskit_numu.results.batch import Batch
from qiskit_numu.unravelings.interface import NEED_A_CHAIN

_PATIENCE = 600.0  # seconds; beyond it, a method that stops at a budget is the better bet
_HOPELESS = 7 * 86400.0
_WIDE_BOND, _EARLY = 128, 0.3  # a bond that is so wide so early in a trajectory will go on growing
_MOST_REPORTS = 40
_WORTH_UNSPLITTING = 0.1  # seconds


class Choice(NamedTuple):
    """The winner, and why in one sentence."""

    winner: Candidate
    reason: str


class Hopeless(ValueError):
    """No method is likely ever to finish. `choice` is the least bad."""

    choice: Choice | None = None


def candidates_for(experiment: Experiment, resources: Resources) -> list[Candidate]:
    """One for each method. Those that cannot honour a named option refuse."""
    candidates, needed = [], requirements(experiment)
    for method in METHODS.values():
        candidates.append(Candidate(method, as_run_by(method, experiment), resources))
        if unmet := sorted(needed - method.honours):
            candidates[-1].refusal = f"method={method.name!r} cannot honour `{unmet[0]}`."
    return candidates


def choose(candidates: list[Candidate]) -> Choice:
    """Pick the method that gives all that was asked for soonest.

    Raises:
        Hopeless: if there is none.
    """
    winner, running = race(candidates)
    while winner is not None and not winner.check_memory():
        winner, running = race(candidates)
    if winner is None:
        raise Hopeless(
            " ".join(["No method can run this.", *(c.refusal or "" for c in candidates)])
        )
    bounded = next((each for each in running if each.forecast.is_least), None)
    if bounded is not None and winner.seconds > _PATIENCE and bounded.tried < math.inf:
        reason = "No method is likely to finish soon, and this one stops at a budget of work."
        return Choice(bounded, reason)
    basis = "A trial gives it" if winner.tried == math.inf else "It is forecast to take"
    reason = f"{basis} {duration(winner.seconds)} on one core"
    others = [each for each in running if each is not winner and each.seconds < _HOPELESS]
    if second := min(others, key=lambda each: each.seconds, default=None):
        reason += f", against {duration(second.seconds)} for {second.method.name}."
    else:
        reason += ", and no other method that can do the job is likely to be quicker."
    if winner.seconds > _HOPELESS and (
        not winner.method.planning or _is_exploding(winner, running)
    ):
        error = Hopeless(
            f"No method is likely to finish this circuit: the best forecast is "
            f"{duration(winner.seconds)}, for method={winner.method.name!r}. Fewer layers, qubits "
            "or shots would help, and so would expectation values in place of counts. Set "
            "max_bond_dimension to accept truncation, or name a method to try anyway."
        )
        error.choice = Choice(winner, reason)
        raise error
    return Choice(winner, reason)


def dense_form(chain: Candidate) -> Candidate | None:
    """The unsplit form of a method that is named, if it is far quicker and fits with ease."""
    if not _keeps_all(chain):
        return None
    method = UNSPLIT[chain.method.name]
    dense = Candidate(method, as_run_by(method, chain.experiment), chain.resources)
    is_quicker = dense.refusal is None and 2 * dense.seconds < chain.seconds
    return dense if is_quicker and chain.resources.fits(4 * dense.forecast.nbytes) else None


def quicker_form(chain: Candidate) -> Candidate:
    """A method that is named, or its unsplit form if that takes less than half the time."""
    if not _keeps_all(chain) or not chain.may_take(_WORTH_UNSPLITTING):
        return chain
    dense = dense_form(chain)
    if dense is None:
        return chain
    dense.seconds *= 2
    return race([chain, dense])[0] or chain


def _keeps_all(chain: Candidate) -> bool:
    """Whether it is a chain that neither its cap nor a looser threshold would truncate."""
    settings = chain.experiment.source.settings
    if chain.method.name not in UNSPLIT or not settings.may_rearrange:
        return False
    if settings.unraveling in NEED_A_CHAIN:
        return False
    fullest = chain.method.site_size ** (len(chain.experiment.circuit.active) // 2)
    is_tight = settings.truncation_threshold <= Settings.truncation_threshold
    return is_tight and fullest <= min(settings.max_bond_dimension or math.inf, 2**20)


class _Probe(TrialMonitor):
    """Ends a trajectory once it is clear whether its bonds explode."""

    class Seen(Exception):
        pass

    is_exploding, _reports = False, 0

    def report(self, done: float, peak: Peak | None = None) -> None:
        super().report(done, peak)
        self._reports += 1
        self.is_exploding = peak is not None and peak.size >= _WIDE_BOND and done < _EARLY
        if self.is_exploding or self._reports == _MOST_REPORTS:
            raise self.Seen


def _is_exploding(winner: Candidate, running: list[Candidate]) -> bool:
    if any(each.tried == math.inf for each in running):  # then it is merely long
        return False
    probe = _Probe()
    with contextlib.suppress(_Probe.Seen, MemoryError):
        winner.program.run(Batch(0, 1, 0, 0, 1, share=False), probe)
    return probe.is_exploding


def duration(seconds: float) -> str:
    """In words, to two digits."""
    units = ("years", 3.156e7), ("days", 86400.0), ("hours", 3600.0), ("min", 60.0), ("s", 0.5)
    for name, size in units:
        if seconds >= 2 * size:
            return f"{float(f'{seconds / max(size, 1.0):.2g}'):g} {name}"
    return f"{float(f'{1e3 * seconds:.2g}'):g} ms"
