"""From finished steps to the program of one experiment."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_numu.frontend.bindings import bind
from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.linalg import costs
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.interface import Cost
from qiskit_numu.methods.machine.emitter import Emitter
from qiskit_numu.methods.machine.program import Show
from qiskit_numu.results.batch import ENTANGLEMENT_FIELDS
from qiskit_numu.results.outcome import Facts
from qiskit_numu.unravelings.interface import Rotated, Unraveling

MAX_EXACT_BITS = 10  # a density operator follows every branch of up to so many random bits


def program_fields(
    experiment: Experiment, method: str, emitter: Emitter, orders: Sequence[tuple[int, ...]]
) -> dict[str, Any]:
    """The fields of a `MachineProgram`, but for its cost. `orders` is [snapshot, site]."""
    circuit, settings = experiment.circuit, experiment.source.settings
    representation, values = emitter.representation, experiment.values
    is_density, active = representation.dim == 4, tuple(sorted(orders[0]))
    exact = is_density and emitter.random_bits <= MAX_EXACT_BITS
    exact &= not (emitter.has_loops and emitter.random_bits)
    qubit_order = np.arange(circuit.num_qubits)[None].repeat(len(orders), axis=0)
    if circuit.num_qubits and orders.count(active) < len(orders):
        qubit_order[:, active] = orders
    facts = Facts(
        method=method,
        unraveling=representation.unraveling,
        substitutes=tuple(sorted(representation.substitutes)),
        num_snapshots=len(orders),
        num_observables=len(experiment.observables),
        qubit_order=qubit_order,
        deterministic=emitter.random_bits == 0,
        exact=exact,
        is_density=is_density,
        requests=tuple(call.request for call in emitter.host_calls if type(call) is Show),
    )
    return {
        "facts": facts,
        "settings": replace(settings, unraveling="none") if is_density else settings,
        "num_qubits": circuit.num_qubits,
        "num_clbits": circuit.num_clbits,
        "num_bits": circuit.num_bits,
        "has_counts": circuit.has_counts,
        "active": active,
        "global_phase": float(bind(circuit.global_phase, values)),
        "steps": emitter.steps,
        "scalars": emitter.scalars.bind(values),
        "reals": emitter.reals.bind(values),
        "indices": emitter.index_pool,
        "terminal": emitter.terminal,
        "host_calls": tuple(emitter.host_calls),
        "rules": tuple(emitter.rules),
        "operator_room": emitter.operator_room,
        "branches": 2**emitter.random_bits if exact else 0,
    }


def cost_of(
    experiment: Experiment, facts: Facts, evolution: float, shot: float, is_large: bool
) -> Cost:
    """Add what Python does to the seconds that the kernels take to evolve one trajectory."""
    settings, qubits = experiment.source.settings, facts.qubit_order.shape[1]
    evolution += 1e-9 * costs.RETURN_TO_PYTHON * len(facts.requests) * qubits / 3
    is_users = (
        isinstance(settings.unraveling, Unraveling) and type(settings.unraveling) is not Rotated
    )
    if is_users and not (facts.is_density or facts.deterministic):
        evolution = max(evolution, 1.0)  # the user's code may take any time
    recorded = min(
        settings.entanglement_samples, 1 if facts.is_density else experiment.trajectories
    )
    record_bytes = 8 * recorded * facts.num_snapshots * qubits * len(ENTANGLEMENT_FIELDS)
    return Cost(evolution, shot, is_large, record_bytes)


def refusal_of_saves(circuit: LoweredCircuit, method: str, instead: str) -> str | None:
    """Why a method that holds a density operator cannot give a circuit's saves, if it cannot."""
    for request in requests_of(circuit):
        if request.needs_pure_state:
            return (
                f"save_{request.kind} ('{request.label}') needs a pure state, and "
                f"method={method!r} holds a mixed one. Use save_density_matrix or "
                f"save_probabilities, or method={instead!r}."
            )
    return None
