"""The class that users meet, and the reading of its arguments."""

import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus, Pauli

from qiskit_numu.frontend.observables import sparse_list
from qiskit_numu.frontend.states import check_state
from qiskit_numu.lindblad.generator import Generator, listed, strings_of
from qiskit_numu.lindblad.solver import Solution, Solver
from qiskit_numu.noise.checks import check_time
from qiskit_numu.provider.option_checks import integer
from qiskit_numu.provider.sources import real_values

_MOST_STEPS = 2000  # the time in which a steady state is sought is not doubled beyond these
_SLOWEST = 0.99  # the factor that values are assumed to settle by, in a quarter of the time


class Lindbladian:
    """The equation dρ/dt = −i[H, ρ] + Σ (L ρ L† − {L†L, ρ}/2), which starts at t = 0.

    A term is a `SparsePauliOp` or a pair (matrix, qubits), optionally followed by a function of
    time that multiplies it. The methods take the backend's options, and return a `Solution`.

    Args:
        hamiltonian: a term, or a list of terms whose sum is H.
        jumps: a term or a list of them. Each is one L, with the square root of its rate included.
    """

    def __init__(self, hamiltonian: Any, jumps: Any = ()) -> None:
        self._generator = Generator(hamiltonian, jumps)

    def circuit(self, time: float, steps: int, num_qubits: int | None = None) -> QuantumCircuit:
        """Return the second-order Trotter circuit, with its channels and a layer for each step."""
        circuit = QuantumCircuit(self._checked_width(num_qubits or self._generator.width))
        self._generator.sample(check_time(time))  # refuses functions that are not valid
        self._generator.check_steps(steps := integer(1)("steps", steps))
        for step in range(steps):
            self._generator.append(circuit, np.array([step, step + 1]) * time / steps)
            circuit.barrier()
        return circuit

    def evolve(
        self,
        initial_state: Any,
        times: Any,
        observables: Any,
        *,
        target_error: float = 1e-3,
        **options: Any,
    ) -> Solution:
        """Return the values of some operators or pairs (matrix, qubits), at rising times."""
        solver = self._solver(initial_state, observables, target_error, options)
        return solver.checked(solver.solve(_times(times)))

    def steady_state(
        self,
        observables: Any,
        *,
        initial_state: Any = None,
        target_error: float = 1e-3,
        **options: Any,
    ) -> Solution:
        """Evolve until the values settle, by default from |0…0⟩. `error` has the drift left."""
        if self._generator.functions:
            raise ValueError("A steady state needs terms that do not depend on time. Use `evolve`.")
        state = "0" * self._generator.width if initial_state is None else initial_state
        solver = self._solver(state, observables, target_error, options)
        times = np.linspace(4, 8, 9) / min(rates := self._generator.rates, default=1.0)
        while True:  # double the time until the coarsest step has settled, and then the finer ones
            found = solver.run(times, 1)
            is_last = solver.budget or found.metadata["steps"] > _MOST_STEPS * any(rates)
            if is_last or _drift(found).max() <= solver.target / 2:
                found = solver.solve(times, found)
                if is_last or _drift(found).max() <= solver.target / 2:
                    break
            times = 2 * times
        errors = {name: each[-1:] for name, each in found.metadata["errors"].items()}
        errors["drift"] = _drift(found)[None]
        if (drift := errors["drift"].max()) > solver.target:
            message = f"No steady state was reached by the time {times[-1]:.3g}: the drift left is"
            warnings.warn(f"{message} about {drift:.2g}, and `error` includes it.", stacklevel=2)
        return replace(found, times=times[-1:])._with(found.mean[-1:], errors)

    def correlation(
        self,
        initial_state: Any,
        times: Any,
        a: Any,
        b: Any,
        *,
        target_error: float = 1e-3,
        **options: Any,
    ) -> Solution:
        """Return ⟨A(t) B(0)⟩, for one or several A.

        A Pauli string P of B is controlled by a further qubit in |+⟩, whose coherence then holds
        Pρ. So X + iY on that qubit, times A, has the value ⟨A(t) P(0)⟩. Strings that differ only
        in their first letter share a run, in which a channel mixes them.
        """
        solver = self._solver(initial_state, a, target_error, options)
        width, times, coherence = solver.start.num_qubits, _times(times), (("X", 1), ("Y", 1j))
        strings = [each for part in _observables(b, width) for each in part if each[2]]
        groups, runs = defaultdict(list), []
        for letters, qubits, c in strings or [("", (), 1), ("", (), -1)]:  # B = 0 is 1 − 1
            groups[letters[1:], tuple(qubits) or (0,)].append((letters[:1] or "I", c))
        weights = np.array([sum(abs(c) for _, c in each) for each in groups.values()])
        solver.target /= weights.sum()
        solver.state, solver.budget = _widened(solver.state), solver.budget / len(groups)
        for term in solver.terms:
            term[:] = [(p + q, (*on, width), c * z) for p, on, c in term for q, z in coherence]
        for ((letters, qubits), mixed), weight in zip(groups.items(), weights, strict=True):
            solver.start = QuantumCircuit(width + 1)
            solver.start.h(width)
            kraus = [abs(c / weight) ** 0.5 * _controlled(p, c / abs(c)) for p, c in mixed]
            solver.start.append(Kraus(kraus), [qubits[0], width])
            for letter, qubit in zip(letters, qubits[1:], strict=True):
                getattr(solver.start, f"c{letter.lower()}")(width, qubit)
            runs.append(solver.checked(solver.solve(times)))
        parts = [run.metadata["errors"] for run in runs]
        errors = {k: np.tensordot(weights, [each[k] for each in parts], 1) for k in parts[0]}
        return runs[0]._with(np.tensordot(weights, [run.mean for run in runs], 1), errors)

    def _solver(self, state: Any, observables: Any, target: float, options: Any) -> Solver:
        solver = Solver(self._generator, target, options)
        solver.state = state = check_state("initial_state", state)
        width = self._checked_width(len(state) if isinstance(state, str) else state.num_qubits)
        solver.start, solver.terms = QuantumCircuit(width), _observables(observables, width)
        return solver

    def _checked_width(self, width: int) -> int:
        if width < self._generator.width:
            raise ValueError(
                f"The model has {self._generator.width} qubits, more than the {width} given."
            )
        return width


def _times(given: Any) -> np.ndarray:
    times = np.atleast_1d(real_values(given, "times"))
    if times.ndim > 1 or not times.size or times[0] < 0 or (np.diff(times) <= 0).any():
        raise ValueError("times must be a list of numbers that rise strictly, from 0 or later.")
    return times


def _observables(given: Any, width: int) -> list[Any]:
    """The strings of each observable, with complex coefficients."""
    found = []
    for number, each in enumerate(listed(given)):
        name, is_pair = f"Observable {number}", isinstance(each, list | tuple)
        found.append(strings_of(each, name) if is_pair else sparse_list(each, width, name))
        if any(qubit >= width for _, qubits, _ in found[-1] for qubit in qubits):
            raise ValueError(f"{name} has a qubit beyond the {width} of the initial state.")
    if not found:
        raise ValueError("Give at least one observable.")
    return found


def _widened(state: Any) -> Any:
    """The state with one more qubit, in |0⟩."""
    if isinstance(state, str):
        return "0" + state
    if isinstance(state, QuantumCircuit):
        return QuantumCircuit(state.num_qubits + 1).compose(state)
    legs = state.tensors[0].shape[1:-1]
    return type(state)([*state.tensors, np.eye(1, 2 ** len(legs)).reshape(1, *legs, 1)])


def _controlled(letter: str, phase: complex) -> np.ndarray:
    """A Pauli times a phase, controlled by the second qubit."""
    return np.kron(np.diag([1, 0]), np.eye(2)) + np.kron(np.diag([0, phase]), Pauli(letter))


def _drift(found: Solution) -> np.ndarray:
    """How far each value has yet to go, if its changes go on shrinking by the same factor."""
    noise = 4 * found.metadata["errors"]["sampling"].max(axis=0)
    halves = found.mean[:5], found.mean[4:]
    early, late = ((abs(each - each[-1]).max(axis=0) - noise).clip(0) for each in halves)
    factor = np.minimum(late / (early + 1e-300), _SLOWEST)
    return late * np.maximum(factor / (1 - factor), factor**0.5)
