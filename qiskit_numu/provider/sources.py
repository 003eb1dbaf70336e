"""From the circuits and parameter values that a job is given to its experiments.

This reads the values, puts the noise into each circuit, and resolves its options. It happens in
the caller's thread: errors and warnings are prompt, and nothing that the user changes afterwards
can reach the job.
"""

import contextlib
import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit

from qiskit_numu.frontend.bindings import BindFirstError
from qiskit_numu.frontend.control_flow import loop_parameters
from qiskit_numu.frontend.lowering import lower
from qiskit_numu.frontend.operations import LoweredCircuit
from qiskit_numu.frontend.saves import requests_of
from qiskit_numu.frontend.waits import with_waits
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment, Freedoms, Settings, Source
from qiskit_numu.methods.registry import RECORD_ON_REQUEST, TABLEAU_METHOD
from qiskit_numu.noise.coverage import job_warnings

MAX_EXPERIMENTS = 10**6
_NAMES_SHOWN = 5
_NO_VALUES = np.empty((1, 0))
_AMPLITUDE_THRESHOLD = 1e-16  # Aer's default
_LARGEST = 2**31 - 1  # a cap beyond this is never reached, and would overflow in the kernels
_FEW_QUBITS = 10  # of a region that may be scattered over an MPS
_RECORD_OPTIONS = ("entanglement_samples", "schmidt_tolerance")


def read_circuits(run_input: Any) -> list[QuantumCircuit]:
    """Return the argument of `run` as a list of at least one circuit."""
    if isinstance(run_input, QuantumCircuit):
        return [run_input]
    is_many = hasattr(run_input, "__iter__") and not isinstance(run_input, str)
    circuits = list(run_input) if is_many else [run_input]
    for circuit in circuits:
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(
                f"run takes a QuantumCircuit or a list of them, got {type(circuit).__name__}."
            )
    if not circuits:
        raise ValueError("run got an empty list. Give it at least one circuit.")
    return circuits


def _check_count(count: int) -> None:
    """Refuse a job of so many circuits and bindings, if they are too many."""
    if count > MAX_EXPERIMENTS:
        raise ValueError(
            f"The job has {count:,} circuits and parameter bindings, over the limit of "
            f"{MAX_EXPERIMENTS:,}. Split it into several jobs."
        )


def read_binds(
    circuits: Sequence[QuantumCircuit], binds: Sequence[Mapping] | None
) -> list[np.ndarray]:
    """Return the values [binding, parameter] of each circuit, from `parameter_binds`."""
    if not binds:
        binds = [{}] * len(circuits)
    if len(binds) != len(circuits):
        raise ValueError(
            f"parameter_binds has {len(binds)} entries for {len(circuits)} circuit(s). Give one "
            "{Parameter: [values]} for each circuit, and {} for a circuit without parameters."
        )
    tables = [
        _table(circuit, bind) if bind or circuit.num_parameters else _NO_VALUES
        for circuit, bind in zip(circuits, binds, strict=True)
    ]
    _check_count(sum(map(len, tables)))
    return tables


def read_pub_values(pubs: Sequence[Any]) -> list[np.ndarray]:
    """Return the values [binding, parameter] of each pub; an empty pub has no binding."""
    _check_count(sum(pub.parameter_values.size for pub in pubs))
    tables = []
    for pub in pubs:
        table = np.empty((pub.parameter_values.size if pub.size else 0, pub.circuit.num_parameters))
        if table.size:
            values = pub.parameter_values.as_array(pub.circuit.parameters)
            table = real_values(values, "the pub's parameters").reshape(table.shape)
        tables.append(table)
    return tables


def real_values(values: Any, what: str) -> np.ndarray:
    """Return parameter values as a new array of finite floats."""
    if type(values) is np.ndarray and values.dtype == float and np.isfinite(values).all():
        return values.copy()
    try:
        array = np.asarray(values, dtype=complex)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The values of {what} must be real numbers: {error}") from None
    if not np.isfinite(array).all() or array.imag.any():
        raise ValueError(f"The values of {what} must be real and finite.")
    return array.real.copy()


def _table(circuit: QuantumCircuit, bind: Mapping) -> np.ndarray:
    """Values for parameters that the circuit lacks are no error: transpiling removes some."""
    columns = _columns(bind)
    names = [parameter.name for parameter in circuit.parameters]
    missing = [name for name in names if name not in columns]
    if missing:  # Qiskit 2.1 lists loop counters as parameters; their values are never read
        counters = {parameter.name for parameter in loop_parameters(circuit)}
        missing = [name for name in missing if name not in counters]
    if missing:
        shown = ", ".join(missing[:_NAMES_SHOWN]) + ", ..." * (len(missing) > _NAMES_SHOWN)
        raise ValueError(
            f"Circuit '{circuit.name}' has unbound parameters: {shown}. Bind them with "
            "circuit.assign_parameters, or pass parameter_binds=[{parameter: [values]}]."
        )
    lengths = sorted({len(column) for column in columns.values()}) or [1]
    if len(lengths) != 1 or lengths[0] == 0:
        raise ValueError(
            f"The lists in parameter_binds for circuit '{circuit.name}' have lengths {lengths}. "
            "They are zipped, so they need one length of at least 1."
        )
    table = np.empty((lengths[0], len(names)))
    for position, name in enumerate(names):
        table[:, position] = columns.get(name, 0)
    return table


def _columns(bind: Mapping) -> dict[str, np.ndarray]:
    columns = {}
    for key, values in bind.items():
        name = getattr(key, "name", str(key))
        array = np.atleast_1d(real_values(values, f"parameter {name}"))
        if isinstance(key, ParameterVector) and array.ndim <= 2 and array.shape[-1] == len(key):
            rows = array.reshape(-1, len(key))
            columns.update({element.name: rows[:, k] for k, element in enumerate(key)})
        elif array.ndim == 1 and not isinstance(key, ParameterVector):
            columns[name] = array
        else:
            raise ValueError(
                f"The values of parameter {name} have shape {array.shape}. Give a list with one "
                "number for each binding, or one row for each if it is a ParameterVector."
            )
    return columns


class NoisyCircuit:
    """A circuit with its noise model and options. Runs, sweeps and objectives all bind by this.

    The circuit is lowered once, unless its gates or its noise depend on the values of its
    parameters, as the noise of a delay does. It is then bound first and lowered for each binding.

    Attributes:
        source: the one that all bindings share, or None if each needs its own.
    """

    def __init__(self, circuit: QuantumCircuit, options: Mapping[str, Any], dt: float | None):
        self.circuit, self.options, self._dt = circuit, options, dt
        self.source: Source | None = None
        with contextlib.suppress(BindFirstError):
            self.source = self._lower(circuit)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is lowered again. An executor belongs to its process, and is left behind."""
        return NoisyCircuit, (self.circuit, {**self.options, "executor": None}, self._dt)

    def bind(self, point: np.ndarray) -> Experiment:
        """Return the experiment at some values of the parameters, as yet with nothing to find."""
        if self.source is not None:
            return Experiment(self.source, values=point)
        return Experiment(self._lower(_bound(self.circuit, point)))

    def _lower(self, circuit: QuantumCircuit) -> Source:
        model, start = self.options["noise_model"], self.options.get("initial_state")
        has_jumps = "jumps" in (self.options.get("record") or ())
        device = None if model is None else self.options.get("scheduled_for")
        timed = with_waits(circuit, device)[0] if device else circuit
        lowered = lower(timed, model, dt=self._dt, initial_state=start, keeps_whole=has_jumps)
        settings = _settings_of(self.options, lowered)
        return Source(circuit, lowered, settings, model is not None, circuit.name)


def warn_of_lowering(experiments: Iterable[Experiment], stacklevel: int) -> None:
    """Give each of the front end's warnings once, such as those of noise that went unused."""
    sources = dict.fromkeys(experiment.source for experiment in experiments)
    for message in job_warnings([source.lowered.warnings for source in sources]):
        warnings.warn(message, stacklevel=stacklevel + 1)


def _settings_of(options: Mapping[str, Any], lowered: LoweredCircuit) -> Settings:
    """Resolve a run's options for one circuit. No later code asks which of them were named."""
    named, method, cap = options["named"], options["method"], options["max_bond_dimension"]
    if "method" not in named and any(each.is_tableau for each in requests_of(lowered)):
        method = TABLEAU_METHOD
    free = Freedoms(
        method="method" not in named,
        threshold="truncation_threshold" not in named,
        target_error="target_error" not in named,
        trajectories="trajectories" not in named,
        record=named.isdisjoint(_RECORD_OPTIONS) and not options["record_angles"],
        record_size="entanglement_samples" not in named,
    )
    is_dense = method in RECORD_ON_REQUEST and "snapshots" not in named
    is_unrecorded = free.record and (is_dense or method == AUTOMATIC)
    # Amplitudes and probabilities are read to many digits however small they are.
    saves_entries = not all(each.kind.startswith("expectation") for each in requests_of(lowered))
    is_finer = free.threshold and saves_entries
    record, regions = options.get("record") or (), tuple(map(tuple, options.get("regions") or ()))
    if "values" in record and options["observables"] is None:
        raise ValueError("record=['values'] needs some observables. Pass `observables` too.")
    if (highest := max(itertools.chain([-1], *regions))) >= lowered.num_qubits:
        raise ValueError(f"A region has qubit {highest}, but the circuit has {lowered.num_qubits}.")
    # Bonds and intervals are the user's only while the qubits stay in their order.
    needs_order = "spectra" in record or any(len(each) > _FEW_QUBITS for each in regions)
    needs_order &= "qubit_order" not in named
    return Settings(
        method=method,
        unraveling=options["unraveling"],
        max_bond_dimension=None if cap in (None, "auto") or cap > _LARGEST else cap,
        has_auto_cap=cap == "auto",
        time_budget=options["time_budget"],
        truncation_threshold=_AMPLITUDE_THRESHOLD if is_finer else options["truncation_threshold"],
        snapshots=options["snapshots"],
        entanglement_samples=0 if is_unrecorded else min(options["entanglement_samples"], _LARGEST),
        schmidt_tolerance=options["schmidt_tolerance"],
        record_angles=options["record_angles"],
        qubit_order="fixed" if needs_order else options["qubit_order"],
        target_error=options["target_error"],
        float_precision=options["precision"],
        record=tuple(record),
        regions=regions,
        free=free,
    )


def _bound(circuit: QuantumCircuit, values: np.ndarray) -> QuantumCircuit:
    """Whole values become integers, which a delay in units of `dt` insists on."""
    numbers = [int(value) if value.is_integer() else value for value in values.tolist()]
    bound = circuit.assign_parameters(numbers)
    bound.name = circuit.name
    return bound
