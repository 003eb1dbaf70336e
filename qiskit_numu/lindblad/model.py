"""The class that users meet, and the reading of its arguments."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_numu.frontend.observables import sparse_list
from qiskit_numu.frontend.states import check_state
from qiskit_numu.lindblad.generator import Generator, listed, strings_of
from qiskit_numu.lindblad.solver import Solver
from qiskit_numu.methods.heisenberg.kernels.evolution import Evolution
from qiskit_numu.noise.checks import check_time
from qiskit_numu.provider.options import integer
from qiskit_numu.provider.sources import real_values

_DOUBLINGS = 8  # of the time in which a steady state is sought
_SLOWEST = 0.99  # the factor that values are assumed to settle by, in a quarter of the time


class Lindbladian:
    """The equation dρ/dt = −i[H, ρ] + Σ (L ρ L† − {L†L, ρ}/2), which starts at t = 0.

    A term is a `SparsePauliOp` or a pair (matrix, qubits), optionally followed by a function of
    time that multiplies it. The methods take the backend's options, and return an `Evolution`.

    Args:
        hamiltonian: a term, or a list of terms whose sum is H.
        jumps: a term or a list of them. Each is one L, with the square root of its rate included.
    """

    def __init__(self, hamiltonian: Any, jumps: Any = ()) -> None:
        self._generator = Generator(hamiltonian, jumps)

    def circuit(self, time: float, steps: int, num_qubits: int | None = None) -> QuantumCircuit:
        """Return the second-order Trotter circuit, with its channels and a layer for each step."""
        circuit = QuantumCircuit(self._checked_width(num_qubits or self._generator.width))
        schedule, steps = self._generator.sample(check_time(time)), integer(1)("steps", steps)
        self._generator.check_steps(steps)
        for step in range(steps):
            self._generator.append(circuit, schedule, np.array([step, step + 1]) * time / steps)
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
    ) -> Evolution:
        """Return the values of some operators or pairs (matrix, qubits), at rising times."""
        solver, (state, width) = (
            Solver(self._generator, target_error, options),
            self._start(initial_state),
        )
        terms = _observables(observables, width)
        return solver.checked(solver.solve(QuantumCircuit(width), state, _times(times), terms))

    def steady_state(
        self,
        observables: Any,
        *,
        initial_state: Any = None,
        target_error: float = 1e-3,
        **options: Any,
    ) -> Evolution:
        """Evolve until the values settle, by default from |0…0⟩. `error` has the drift left."""
        if self._generator.functions:
            raise ValueError("A steady state needs terms that do not depend on time. Use `evolve`.")
        state, width = self._start(
            "0" * self._generator.width if initial_state is None else initial_state
        )
        solver, terms = (
            Solver(self._generator, target_error, options),
            _observables(observables, width),
        )
        times = np.linspace(4, 8, 9) / min(self._generator.rates, default=1.0)
        for _ in range(0 if solver.budget or not self._generator.rates else _DOUBLINGS):
            if (
                _drift(solver.run(QuantumCircuit(width), state, times, terms, 1)).max()
                < solver.target / 2
            ):
                break
            times = 2 * times
        found = solver.solve(QuantumCircuit(width), state, times, terms)
        errors = {name: each[-1:] for name, each in found.metadata["errors"].items()}
        errors["drift"] = _drift(found)[None]
        if (drift := errors["drift"].max()) > solver.target:
            message = f"No steady state was reached by the time {times[-1]:.3g}: the drift left is"
            warnings.warn(f"{message} about {drift:.2g}, and `error` includes it.", stacklevel=2)
        metadata = found.metadata | {"errors": errors}
        error = sum(errors.values())
        return replace(
            found, times=times[-1:], mean=found.mean[-1:], error=error, metadata=metadata
        )

    def correlation(
        self,
        initial_state: Any,
        times: Any,
        a: Any,
        b: Any,
        *,
        target_error: float = 1e-3,
        **options: Any,
    ) -> Evolution:
        """Return ⟨A(t) B(0)⟩, for one or several A.

        Each Pauli string P of B is controlled by a further qubit in |+⟩, whose coherence then holds
        Pρ. So X + iY on that qubit, times A, has the value ⟨A(t) P(0)⟩.
        """
        (state, width), runs = self._start(initial_state), []
        terms = _observables(a, width)
        strings = [each for part in _observables(b, width) for each in part] or [("", (), 0j)]
        solver = Solver(self._generator, target_error, options)
        solver.target /= sum(abs(c) for *_, c in strings) or 1.0
        solver.budget = solver.budget and solver.budget / len(strings)
        coherence = ("X", 1), ("Y", 1j)
        terms = [
            [(p + q, (*on, width), c * z) for p, on, c in t for q, z in coherence] for t in terms
        ]
        for letters, qubits, _ in strings:
            start = QuantumCircuit(width + 1)
            start.h(width)
            for letter, qubit in zip(letters, qubits, strict=True):
                getattr(start, f"c{letter.lower()}")(width, qubit)
            runs.append(solver.checked(solver.solve(start, _widened(state), _times(times), terms)))
        pairs = [(c, run) for (*_, c), run in zip(strings, runs, strict=True)]
        errors = {
            name: sum(abs(c) * run.metadata["errors"][name] for c, run in pairs)
            for name in runs[0].metadata["errors"]
        }
        mean, metadata = (
            sum(c * run.mean for c, run in pairs),
            runs[0].metadata | {"errors": errors},
        )
        return replace(runs[0], mean=mean, error=sum(errors.values()), metadata=metadata)

    def _start(self, initial_state: Any) -> tuple[Any, int]:
        state = check_state("initial_state", initial_state)
        return state, self._checked_width(
            len(state) if isinstance(state, str) else state.num_qubits
        )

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


def _drift(found: Evolution) -> np.ndarray:
    """How far each value has yet to go, if its changes go on shrinking by the same factor."""
    noise = 4 * found.metadata["errors"]["sampling"].max(axis=0)
    halves = found.mean[:5], found.mean[4:]
    early, late = ((abs(each - each[-1]).max(axis=0) - noise).clip(0) for each in halves)
    factor = np.minimum(late / (early + 1e-300), _SLOWEST)
    return late * np.maximum(factor / (1 - factor), factor**0.5)
