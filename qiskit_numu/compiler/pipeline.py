"""From a lowered circuit to programs. Bindings share a structure where it suits them all."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qiskit_numu.compiler.auto import choose_unraveling
from qiskit_numu.compiler.bindings import bind, bind_circuit
from qiskit_numu.compiler.forecast import forecasts
from qiskit_numu.compiler.methods import DensityOperator, Method, Trajectories
from qiskit_numu.compiler.operations import LoweredCircuit
from qiskit_numu.compiler.outline import Outline, outline
from qiskit_numu.compiler.settings import Observable, Settings
from qiskit_numu.compiler.structure import Structure, build_structure, suits_all_values
from qiskit_numu.compiler.terms import lay_out_terms
from qiskit_numu.engine.program import Program
from qiskit_numu.engine.unravelings import Unraveling

MAX_EXACT_BITS = 10  # an MPDO follows every branch of up to so many random bits
_SECONDS_PER_STEP = 1e-7


class CompiledCircuit:
    """Makes the programs of one circuit. All work waits for the first call of `program`."""

    def __init__(self, lowered: LoweredCircuit, settings: Settings) -> None:
        self._lowered, self._settings = lowered, settings
        self._structures: dict[str, Structure] = {}
        self._choices: dict[tuple[int, bytes], str] = {}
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
            if len(point) and not self._is_shared:
                bound = CompiledCircuit(bind_circuit(self._lowered, point), settings)
                return bound.program(observables=observables, trajectories=trajectories)
            if settings.unraveling != "auto" or settings.method == "mpdo":
                return self._bind(settings.unraveling, point, observables)
            return self._bind(self._choose(point, trajectories), point, observables)

    @cached_property
    def _outline(self) -> Outline:
        return outline(self._lowered)

    @cached_property
    def _is_shared(self) -> bool:
        return suits_all_values(self._outline)

    def _choose(self, values: np.ndarray, trajectories: int) -> str:
        """Each binding gets the unraveling that it would get alone."""
        key = (trajectories, values.tobytes())
        if key not in self._choices:
            self._choices[key] = choose_unraveling(
                forecasts(self._outline, self._settings, values),
                trajectories,
                lambda name: self._bind(name, values, ()),
            )
        return self._choices[key]

    def _structure(self, unraveling: str | Unraveling) -> Structure:
        name = unraveling if isinstance(unraveling, str) else ""
        if name not in self._structures:
            method: Method = (
                DensityOperator() if self._settings.method == "mpdo" else Trajectories(unraveling)
            )
            self._structures[name] = build_structure(self._outline, method, self._settings)
        return self._structures[name]

    def _bind(
        self, unraveling: str | Unraveling, values: np.ndarray, observables: Sequence[Observable]
    ) -> Program:
        structure = self._structure(unraveling)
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
