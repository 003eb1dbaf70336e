"""Runs a sweep. Each point is one job of all the circuits, which `_collect` reduces to arrays."""

import hashlib
import json
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.circuit import Barrier, ControlFlowOp, QuantumCircuit
from qiskit.quantum_info import PauliList

from qiskit_numu.execution.progress import is_watched
from qiskit_numu.machinery.experiment import draw_seed
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.option_checks import check_seed, integer, seed_from
from qiskit_numu.provider.records import Entanglement, central_bonds
from qiskit_numu.provider.result import NumuResult
from qiskit_numu.results.tally import ENTANGLEMENT_FIELDS
from qiskit_numu.studies import grid, storage
from qiskit_numu.studies.point import SweepPoint
from qiskit_numu.studies.result import SweepResult

_MAX_CIRCUITS = 10**6
_QUIET_SECONDS = 2.0
_LOWEST_FIDELITY = 0.99
# The backend's options that a sweep sets itself, each with the advice for a user who gives it.
_RESERVED_OPTIONS = {
    "noise_model": "Return the model from a function of the rate, and pass that in `channels`",
    "unraveling": "Use `unravelings`",
    "method": "Use `methods`",
    "shots": "Use `circuits` and `trajectories`",
    "snapshots": "It records every layer",
    "entanglement_samples": "It records every trajectory",
    "parameter_binds": "Bind the parameters in the circuit family",
}


def sweep(
    family: Callable[[int], QuantumCircuit],
    channels: Any,
    rates: float | Iterable[float] | Mapping[str, Iterable[float]],
    *,
    unravelings: Any = "numu",
    methods: str | Iterable[str] = "trajectory",
    caps: int | Iterable[int | None] | None = None,
    circuits: int = 32,
    trajectories: int = 1,
    observables: Any = None,
    bonds: int | None = None,
    seed: int | np.random.Generator | None = None,
    backend: NumuBackend | None = None,
    **options: Any,
) -> SweepResult:
    """Run the same circuits for every channel, rate, method, unraveling and bond cap.

    Args:
        family: makes a circuit from an integer seed. All need one width and one number of layers.
        channels: a function of the rate, a list of them, or a dictionary by name. Each returns a
            one-qubit channel, which acts on every qubit after every layer, or a noise model.
        rates: those for all channels, or a dictionary of them by channel name.
        unravelings: a name or an `Unraveling`, a list of them, or a dictionary by name.
        methods: `"trajectory"`, `"mpdo"` or a list of both.
        caps: the values of `max_bond_dimension`; by default the backend's. Two that differ by a
            factor of two allow the convergence check.
        circuits: how many circuits to draw.
        trajectories: how many to run of each. With 1, every trajectory has a fresh circuit.
        observables: as for the backend, or a dictionary by name. Without names they become the
            quantities `"observable_0"`, `"observable_1"`, ...
        bonds: how many central bonds the analyses use; by default a fifth of all.
        seed: fixes the circuits and the trajectories. By default it is the backend's, else the
            checkpoint's, else drawn.
        backend: gives the other options. It is not changed.
        **options: any other options of the backend, such as `truncation_threshold`,
            `record_angles`, `executor` and `progress`. Here `checkpoint` is a folder, with a
            file for each point, so a sweep can be resumed and also extended along its axes.

    Returns:
        The points. If an error or Ctrl-C ends the sweep, those finished are in the exception's
        attribute `partial_result`.
    """
    runner = _runner(backend, options)
    chosen = runner.options
    if caps is not None and options.get("max_bond_dimension") is not None:
        raise ValueError("Give either caps or max_bond_dimension, not both.")
    caps = chosen.max_bond_dimension if caps is None else caps
    plan = grid.settings_of(channels, rates, methods, unravelings, caps)
    circuits = integer(1, _MAX_CIRCUITS)("circuits", circuits)
    trajectories = integer(1)("trajectories", trajectories)
    measured = _observables(chosen.observables if observables is None else observables)
    folder = _folder(chosen.checkpoint)
    given = chosen.seed_simulator if seed is None else check_seed("seed", seed)
    seed = _seed(seed_from(given), folder)
    seeds = np.random.SeedSequence(seed).generate_state(circuits).tolist()
    drawn = _draw(family, seeds, any(setting.needs_layers for setting in plan))
    central = central_bonds(drawn[0].num_qubits - 1, bonds)
    runner.set_options(
        seed_simulator=seed,
        shots=trajectories,
        trajectories=None,
        entanglement_samples=trajectories,
        snapshots="layers",
        # Set explicitly, so that the runs use the threshold that `settings` reports.
        truncation_threshold=chosen.truncation_threshold,
        observables=list(measured.values()) or None,
    )
    settings = {
        "seed": seed,
        "circuits": circuits,
        "trajectories": trajectories,
        "num_qubits": drawn[0].num_qubits,
        "bonds": [int(central.start), int(central.stop) - 1],
        "truncation_threshold": chosen.truncation_threshold,
        "schmidt_tolerance": chosen.schmidt_tolerance,
    }
    points: list[SweepPoint] = []
    start = time.monotonic()
    try:
        for setting in plan:
            is_long = time.monotonic() - start > _QUIET_SECONDS
            if is_long and is_watched() if chosen.progress is None else chosen.progress:
                count = f"{len(points) + 1}/{len(plan)}"
                print(f"Point {count}: {_describe(setting.place)}", file=sys.stderr)
            result = _run(runner, drawn, setting, folder)
            points.append(_collect(result, setting.place, seeds, central, list(measured)))
    except BaseException as error:
        vars(error)["partial_result"] = SweepResult(points, settings)
        error.add_note(
            f"The sweep stopped at {_describe(setting.place)}. The {len(points)} finished "
            "point(s) are in this exception's attribute `partial_result`."
        )
        raise
    _warn_of_cap(points)
    return SweepResult(points, settings)


def _runner(backend: NumuBackend | None, options: Mapping[str, Any]) -> NumuBackend:
    for name in _RESERVED_OPTIONS.keys() & options.keys():
        raise ValueError(f"A sweep sets the option {name} itself. {_RESERVED_OPTIONS[name]}.")
    if backend is None:
        return NumuBackend(**options)
    if not isinstance(backend, NumuBackend):
        raise TypeError(f"backend must be a NumuBackend, got {type(backend).__name__}.")
    if backend.options.noise_model is not None:
        raise ValueError(
            f"A sweep would drop the backend's noise model. {_RESERVED_OPTIONS['noise_model']}."
        )
    return NumuBackend.from_backend(backend, **options)


def _observables(given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    many = isinstance(given, Mapping | list | tuple | np.ndarray | PauliList)
    found = grid.named(given if many else [given], "observables", lambda k, _: f"observable_{k}")
    for name in found.keys() & set(ENTANGLEMENT_FIELDS):
        raise ValueError(f"An observable cannot be called {name!r}: that quantity exists already.")
    return found


def _folder(checkpoint: storage.PathLike | None) -> Path | None:
    folder = None if checkpoint is None else Path(checkpoint).expanduser().absolute()
    if folder is not None and folder.exists() and not folder.is_dir():
        raise ValueError(f"A sweep's checkpoint is a folder, but {folder} is a file.")
    return folder


def _seed(given: int | None, folder: Path | None) -> int:
    seed = draw_seed() if given is None else given
    stored = seed if folder is None else storage.stored_seed(folder, seed)
    return stored if given is None else given  # the backend refuses a file of another seed


def _draw(family: Any, seeds: Sequence[int], needs_layers: bool) -> list[QuantumCircuit]:
    if not callable(family):
        raise TypeError(
            f"family must be a function from a seed to a circuit, got {type(family).__name__}. "
            "For one fixed circuit, pass lambda seed: circuit with circuits=1."
        )
    drawn: list[QuantumCircuit] = []
    for seed in seeds:
        circuit = family(seed)
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"family must return a QuantumCircuit, got {type(circuit).__name__}.")
        drawn.append(circuit)
        widths = sorted({circuit.num_qubits, drawn[0].num_qubits})
        if len(widths) > 1 or widths[0] < 2:
            raise ValueError(f"A family needs one width, of at least 2 qubits, but has {widths}.")
        if needs_layers and not _may_have_layers(circuit):
            raise ValueError(
                "The channels act after every layer, but a circuit of the family has none. Close "
                "each layer with circuit.barrier(), outside any subcircuit, or return a noise "
                "model from the channel."
            )
    return drawn


def _may_have_layers(circuit: QuantumCircuit) -> bool:
    """Whether a circuit has a barrier, or control flow whose bodies may have one."""
    return any(isinstance(each.operation, Barrier | ControlFlowOp) for each in circuit.data)


def _run(
    runner: NumuBackend, drawn: list[QuantumCircuit], setting: grid.Setting, folder: Path | None
) -> NumuResult:
    path = None if folder is None else folder / _file_name(setting.place)
    job = runner.run(drawn, checkpoint=path, **setting.options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The bond cap")  # said once, for the whole sweep
        return job.result()


def _collect(
    result: NumuResult,
    place: Mapping[str, Any],
    seeds: Sequence[int],
    central: slice,
    observables: Sequence[str],
) -> SweepPoint:
    """Make a point, with the central bonds of every trajectory and the mean at every bond."""
    circuits = range(len(seeds))
    records = [result.get_entanglement(k) for k in circuits]
    depths = sorted({record.entropy.shape[1] for record in records})
    if len(depths) > 1:
        raise ValueError(f"The circuits of a family need one number of layers, but have {depths}.")
    samples, profiles, errors = {}, {}, {}
    for name in ENTANGLEMENT_FIELDS:
        arrays = [getattr(record, name) for record in records]
        samples[name] = np.stack([array[:, :, central] for array in arrays])
        profiles[name] = np.mean([array.mean(axis=0) for array in arrays], axis=0)
    if observables:
        values = [result.get_expectation_values(k, by_layer=True) for k in circuits]
        for index, name in enumerate(observables):
            samples[name] = np.stack([value.mean[None, :, index, None] for value in values])
            errors[name] = np.stack([value.stderr[:, index] for value in values])
    cap = place["cap"] or np.inf
    at_cap = np.mean([(record.bond_dimension >= cap).mean(axis=0) for record in records], axis=0)
    return SweepPoint(
        **place,
        seeds=tuple(seeds),
        samples=samples,
        errors=errors,
        profiles=profiles,
        capped=np.maximum(at_cap.mean(axis=1), at_cap[:, central].mean(axis=1)),
        angles=_angles(records),
        metadata=_metadata(result),
    )


def _angles(records: Sequence[Entanglement]) -> np.ndarray | None:
    found = [(k, record.angles) for k, record in enumerate(records) if record.angles is not None]
    longest = max((own.shape[1] for _, own in found), default=0)
    if not longest:
        return None
    angles = np.full((len(records), len(records[0].entropy), longest, 2), np.nan, np.float32)
    for k, own in found:
        angles[k, :, : own.shape[1]] = own
    return angles


def _metadata(result: NumuResult) -> dict[str, Any]:
    entries = result.results
    truncations = [result.get_truncation(k) for k in range(len(entries))]
    means = {
        name: float(np.mean([getattr(truncation, name) for truncation in truncations]))
        for name in ("fidelity_estimate", "error_bound", "discarded_weight")
    }
    return means | {
        "max_bond_dimension": max(int(t.max_bond_dimension) for t in truncations),
        "unravelings": list(dict.fromkeys(entry.metadata["unraveling"] for entry in entries)),
        "substitutes": sorted({note for e in entries for note in e.metadata["substitutes"]}),
        "seconds": float(sum(entry.time_taken for entry in entries)),
    }


def _file_name(place: Mapping[str, Any]) -> str:
    """Return a readable name for a point's checkpoint, with a digest that makes it unique."""
    readable = re.sub(r"[^A-Za-z0-9.]+", "_", "_".join(map(str, place.values())))[:80]
    digest = hashlib.sha256(json.dumps(list(place.values())).encode()).hexdigest()[:12]
    return f"{readable}_{digest}.checkpoint"


def _describe(place: Mapping[str, Any]) -> str:
    return ", ".join(f"{axis}={value}" for axis, value in place.items() if value is not None)


def _warn_of_cap(points: Sequence[SweepPoint]) -> None:
    """Warn if a sweep's only cap cost fidelity. With several caps, reaching them is intended."""
    lossy = (point for point in points if point.metadata["fidelity_estimate"] < _LOWEST_FIDELITY)
    truncated = [point for point in lossy if point.capped.any()]
    if truncated and len({point.cap for point in points}) == 1:
        cap = truncated[0].cap or 0
        warnings.warn(
            f"{len(truncated)} of {len(points)} points reached max_bond_dimension={cap} and have a "
            f"fidelity estimate below {_LOWEST_FIDELITY}. Sweep caps=[{cap}, {2 * cap}] to learn "
            "how deep their curves can be trusted.",
            stacklevel=3,
        )
