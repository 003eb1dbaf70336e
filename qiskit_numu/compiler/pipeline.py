"""From a lowered circuit to programs. The structure is compiled once, and bound many times."""

import threading
from collections.abc import Sequence

import numpy as np

from qiskit_numu.compiler.algebra import generic_values
from qiskit_numu.compiler.auto import choose_unraveling
from qiskit_numu.compiler.bindings import bind
from qiskit_numu.compiler.forecast import forecasts
from qiskit_numu.compiler.methods import DensityOperator, Method, Trajectories
from qiskit_numu.compiler.operations import LoweredCircuit
from qiskit_numu.compiler.outline import Outline, outline
from qiskit_numu.compiler.settings import Observable, Settings
from qiskit_numu.compiler.structure import Structure, build_structure
from qiskit_numu.compiler.terms import lay_out_terms
from qiskit_numu.engine.program import Program
from qiskit_numu.engine.unravelings import Unraveling

MAX_EXACT_BITS = 10  # an MPDO follows every branch of up to so many random bits
_SECONDS_PER_STEP = 1e-7


class CompiledCircuit:
    """Makes the programs of one circuit. All work waits for the first call of `program`."""

    def __init__(self, lowered: LoweredCircuit, settings: Settings) -> None:
        self._lowered, self._settings = lowered, settings
        self._outline: Outline | None = None
        self._structures: dict[str, Structure] = {}
        self._choices: dict[int, str] = {}
        self._lock = threading.Lock()

    def program(
        self,
        values: Sequence[float] | np.ndarray = (),
        *,
        observables: Sequence[Observable] = (),
        trajectories: int,
    ) -> Program:
        """Bind the circuit's parameters, in the order of `circuit.parameters`.

        The number of trajectories matters only to `unraveling="auto"`.
        """
        point, settings = np.asarray(values, float), self._settings
        with self._lock:
            self._outline = self._outline or outline(self._lowered)
            if settings.unraveling != "auto" or settings.method == "mpdo":
                return self._bind(settings.unraveling, point, observables)
            return self._bind(self._choose(len(point), trajectories), point, observables)

    def _choose(self, num_parameters: int, trajectories: int) -> str:
        """Decide for generic parameter values, so that all the bindings of a sweep agree."""
        assert self._outline is not None
        if trajectories not in self._choices:
            self._choices[trajectories] = choose_unraveling(
                forecasts(self._outline, self._settings),
                trajectories,
                lambda name: self._bind(name, generic_values(num_parameters), ()),
            )
        return self._choices[trajectories]

    def _structure(self, unraveling: str | Unraveling, num_parameters: int) -> Structure:
        assert self._outline is not None
        name = unraveling if isinstance(unraveling, str) else ""
        if name not in self._structures:
            method: Method = (
                DensityOperator(num_parameters)
                if self._settings.method == "mpdo"
                else Trajectories(num_parameters, unraveling)
            )
            self._structures[name] = build_structure(self._outline, method, self._settings)
        return self._structures[name]

    def _bind(
        self, unraveling: str | Unraveling, values: np.ndarray, observables: Sequence[Observable]
    ) -> Program:
        structure = self._structure(unraveling, len(values))
        circuit, settings, emitter = self._lowered, self._settings, structure.emitter
        is_density, active = settings.method == "mpdo", tuple(sorted(structure.layout.order))
        exact = is_density and emitter.random_bits <= MAX_EXACT_BITS
        exact &= not (emitter.has_loops and emitter.random_bits)
        qubit_order = np.arange(circuit.num_qubits)[None].repeat(len(structure.orders), axis=0)
        if circuit.num_qubits and structure.orders.count(active) < len(structure.orders):
            qubit_order[:, active] = structure.orders
        return Program(
            method=settings.method,
            unraveling=emitter.method.unraveling,
            substitutes=tuple(sorted(emitter.method.substitutes)),
            num_qubits=circuit.num_qubits,
            num_clbits=circuit.num_clbits,
            num_bits=circuit.num_bits,
            has_counts=circuit.has_counts,
            active=active,
            qubit_order=qubit_order,
            global_phase=float(bind(circuit.global_phase, values)),
            steps=structure.steps,
            scalars=emitter.scalars.bind(values),
            reals=emitter.reals.bind(values),
            indices=structure.indices,
            terminal=structure.terminal,
            terms=lay_out_terms(observables, structure.orders),
            host_calls=tuple(emitter.host_calls),
            rules=tuple(emitter.rules),
            user_rule=None if isinstance(unraveling, str) or is_density else unraveling,
            operator_room=emitter.operator_room,
            max_bond_dimension=settings.max_bond_dimension,
            truncation_threshold=settings.truncation_threshold,
            entanglement_samples=min(settings.entanglement_samples, 1 if is_density else 2**62),
            schmidt_tolerance=settings.schmidt_tolerance,
            record_angles=settings.record_angles,
            deterministic=emitter.random_bits == 0,
            exact=exact,
            branches=2**emitter.random_bits if exact else 0,
            cost=structure.layout.seconds + _SECONDS_PER_STEP * len(structure.steps),
            bond_bound=round(2.0**structure.layout.most_bits),
        )
