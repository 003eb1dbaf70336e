"""The method "heisenberg"."""

from qiskit_numu.frontend import operations as ops
from qiskit_numu.machinery.errors import ErrorModel
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import Forecast, Function, Method, Offer, Program
from qiskit_numu.machinery.prices import PRICES
from qiskit_numu.methods.heisenberg.accuracy import TERM_WORK, budget_of
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.results.outcome import Outcome
from qiskit_numu.unravelings.interface import Unraveling

_WIDEST = {ops.Gate: ("gate", 8), ops.Noise: ("channel", 4)}  # if only their matrices are known


class HeisenbergMethod(Method):
    """Expectation values, from observables that are pulled back through the circuit."""

    name = "heisenberg"
    gives_counts = False
    honours = frozenset({"max_bond_dimension"})
    prices = PRICES[name]
    truncates = True
    gradient_cost = 4.0

    def refusal(self, experiment: Experiment) -> str | None:
        if not experiment.observables:
            return (
                "method='heisenberg' gives expectation values, and no counts. Pass `observables`, "
                "or use method='automatic'."
            )
        for operation in experiment.source.lowered.body:
            if (what := _unsupported(operation)) is not None:
                return f"method='heisenberg' cannot run {what}. Use method='trajectory'."
        return None

    def offers(self, experiment: Experiment) -> list[Offer]:
        """The least that it can take. Only a trial tells how far the operators spread."""
        circuit = experiment.circuit
        work = TERM_WORK * len({t[1:] for o in experiment.observables for t in o})
        setup = sum(_wide_work(op) for op in circuit.body if type(op) is ops.Gate)
        budget = budget_of(experiment)
        least = Forecast(work, setup=setup, nbytes=2**20, is_sampling_free=True, budget=budget)
        return [Offer({"none": least}, self.compile)]

    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> Program:
        from qiskit_numu.methods.heisenberg.program import program_of  # and with it Numba

        return program_of(experiment, self.name)

    def function(self, experiment: Experiment) -> Function:
        from qiskit_numu.methods.heisenberg.function import HeisenbergFunction

        return HeisenbergFunction(experiment, self.name)

    def accuracy_warnings(
        self, outcome: Outcome, experiment: Experiment, circuit: str
    ) -> dict[str, str]:
        errors = ErrorModel(experiment).truncation_error(outcome)
        settings = experiment.source.settings
        rounding = 1e-10 * (1.0 + abs(outcome.expectation_values[0]))
        if (errors <= experiment.target_error + rounding).all():
            return {}
        limit = "its budget of work (time_budget) or memory"
        if settings.max_bond_dimension is not None:
            limit = f"max_bond_dimension={settings.max_bond_dimension}, or {limit}"
        return {
            "target_error": f"An expectation value of '{circuit}' has an estimated truncation "
            f"error of {errors.max():.2g}, above the target of {experiment.target_error:g}: "
            f"method='heisenberg' reached {limit}. `truncation_error` and the estimator's `stds` "
            "have the errors reached. Fewer layers, or fewer terms in one run, would help."
        }


def _unsupported(operation: ops.Operation) -> str | None:
    if isinstance(operation, (ops.Gate, ops.Noise)) and len(operation.qubits) <= 2:
        return None
    if isinstance(operation, ops.Jump):
        return "feed-forward (if_test, switch or while_loop)"
    if isinstance(operation, ops.Inspect):
        return f"save_{operation.request.kind}"
    if isinstance(operation, ops.SetState):
        return "an instruction that sets the state"
    if isinstance(operation, ops.Gate | ops.Noise) and not isinstance(operation[1], PauliMixture):
        kind, most = _WIDEST[type(operation)]
        if len(operation.qubits) > most:
            return f"a dense {kind} on more than {most} qubits"
    return None


def _wide_work(gate: ops.Gate) -> float:
    """A dense gate on k qubits is decomposed into some 4^k small ones."""
    return 1e5 * 4.0 ** len(gate.qubits) if len(gate.qubits) > 2 else 0.0
