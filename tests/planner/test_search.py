"""The rule of the search, and the work that it wastes."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_numu import NumuBackend, amplitude_damping
from qiskit_numu.machinery.interface import Monitor, Overrun
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.machinery.search import SHARE, Candidate, Search
from qiskit_numu.methods.registry import METHODS
from qiskit_numu.planner.field import Field, Resources
from qiskit_numu.planner.plan import Plan
from qiskit_numu.results.outcome import outcome_of
from qiskit_numu.results.tally import Batch
from tests.benchmarks.job_families import FAMILIES, family_job
from tests.benchmarks.real_jobs import RealJob
from tests.benchmarks.workloads import brickwork

UNFITTED = 9000
ROOMY = Resources(lambda size: size < 2**32)


class Known(Candidate):
    def __init__(self, cost):
        self.cost = self.expected = self.least = cost


class Doubling(Candidate):
    """Finishes at its try number `needed`, and overrates the work that is left `bias` times."""

    def __init__(self, first, needed, bias):
        self.step, self.left, self.bias = first, needed, bias
        self.alone = first * (4**needed - 1) / 3
        self.expected = max(bias * self.alone, first)

    def advance(self):
        self.spent, self.left = self.spent + self.step, self.left - 1
        self.least, self.step = self.step, 4 * self.step
        self.expected = max(self.bias * (self.alone - self.spent), self.step)
        return not self.left


def work_of_search(candidates):
    search = Search()
    while (chosen := search.next_try(candidates)) is not None:
        if chosen.advance():
            return sum(each.spent for each in candidates)
    return sum(each.spent for each in candidates) + min(each.cost for each in candidates)


def doublings(biases):
    return st.lists(st.builds(Doubling, st.floats(1, 100), st.integers(1, 12), biases), max_size=4)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.floats(1, 1e8), doublings(st.floats(1e-3, 1e3)))
def test_no_guess_makes_the_search_much_dearer_than_the_work_in_hand(cost, others):
    # A favourite's tries are a geometric series that ends below half of the work in hand.
    assert (
        work_of_search([Known(cost), *others]) <= (1 + SHARE + 2 / 3 * len(others)) * cost * 1.001
    )


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.floats(1, 1e8), doublings(st.just(1.0)))
def test_with_true_guesses_the_search_is_within_three_times_the_best(cost, others):
    best = min([cost, *(each.alone for each in others)])
    assert work_of_search([Known(cost), *others]) <= 3 * best


def experiment_for(job):
    backend = NumuBackend(method="automatic", noise_model=job.noise_model, shots=job.shots)
    options = backend.options.for_run({"observables": job.observable})
    return backend._experiments(job.circuit, options)[0]


def counted_work(experiment):
    """That of all tries and of the last run. Only a run that may yet be given up is really made."""
    plan = Plan(experiment, ROOMY)
    while True:
        program, winner, before = plan.program(), plan.winner, plan.field.spent
        if winner.is_known or plan.field.trying is None:
            return before + winner.work
        count = experiment.trajectories
        batch = Batch(1, count, experiment.shots, 0, count, limit=program.cost.limit)
        try:
            tally = program.run(batch, Monitor())
        except Overrun as error:
            plan.revise(error, batch.limit)
            continue
        if plan.accepts(outcome_of(program.metadata, tally)):
            return before + winner.work_at(0.0) + winner.method.prices.factor * tally.work


def best_alone(experiment, most):
    """The least work of any one method, each with all the tries that it needs."""
    works = []
    for method in METHODS.values():
        field = Field(experiment, ROOMY, [method])
        winner = field.run(most)
        if winner and field.is_decided and not winner.forecast.coarseness:
            works.append(winner.sufficient_work)
    return min(works, default=math.inf)


def jobs():
    for seed in range(UNFITTED, UNFITTED + 3 * len(FAMILIES)):
        yield pytest.param(lambda seed=seed: family_job(seed)[1], id=str(seed))
    for rate in (0.1, 0.25):
        circuit = brickwork(30, 40, amplitude_damping(rate)).measure_all(inplace=False)
        yield pytest.param(lambda circuit=circuit: RealJob(circuit), id=f"deep {rate}")


@pytest.mark.slow
@pytest.mark.parametrize("make", list(jobs()))
def test_a_job_takes_at_most_three_times_the_work_of_its_best_candidate(make):
    experiment = experiment_for(make())
    work = counted_work(experiment)
    assert np.isfinite(work)
    assert work <= 3 * best_alone(experiment, work) + 0.05 * SECOND
