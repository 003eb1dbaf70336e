"""The method "stabilizer"."""

import importlib.util
import math
import sys
import weakref
from typing import Any

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.linalg import costs
from qiskit_numu.methods.experiment import Experiment
from qiskit_numu.methods.interface import Cost, Forecast, Method, Offer
from qiskit_numu.methods.prices import PRICES
from qiskit_numu.methods.stabilizer import exact, frames, tableaus
from qiskit_numu.methods.stabilizer.cliffords import Clifford
from qiskit_numu.methods.stabilizer.program import StabilizerProgram
from qiskit_numu.methods.stabilizer.reading import INSTEAD, NAME, Act, Refused, read, wants_counts
from qiskit_numu.methods.stabilizer.sampler import Sampler, Script
from qiskit_numu.methods.stabilizer.steps import Path, Snapshot, Stretch, Writer, choose_path
from qiskit_numu.methods.stabilizer.strings import MAX_PROJECTORS, Strings, count_projectors
from qiskit_numu.results.outcome import Facts
from qiskit_numu.unravelings.interface import Unraveling

_SAMPLERS: dict[Path, type[Sampler]] = {
    Path.EXACT: exact.ExactSampler,
    Path.FRAMES: frames.FrameSampler,
    Path.TABLEAUS: tableaus.TableauSampler,
}
_TABLEAU_CHUNK_WORK = 5e5  # nanoseconds: far more than seeding a chunk takes


class StabilizerMethod(Method):
    """Clifford circuits, through Stim. Its `refusal` holds for the experiment's own values."""

    name = NAME
    honours = frozenset({"trajectories"})
    prices = PRICES[NAME]

    def __init__(self) -> None:
        # The program of the latest forecast, which `compile` is likely to be asked for next.
        self._latest = weakref.WeakKeyDictionary[Experiment, StabilizerProgram]()

    def refusal(self, experiment: Experiment) -> str | None:
        try:
            _read(experiment)
        except Refused as refusal:
            return str(refusal)
        return None

    def forecast(self, experiment: Experiment) -> dict[str, Forecast]:
        program, forecast = _compile(experiment)
        self._latest = weakref.WeakKeyDictionary({experiment: program})
        return {"none": forecast}

    def offers(self, experiment: Experiment) -> list[Offer]:
        return [Offer(self.forecast(experiment), self.compile, suits_all_values=False)]

    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> StabilizerProgram:
        return self._latest.pop(experiment, None) or _compile(experiment)[0]


def _check_options(experiment: Experiment) -> None:
    if not sys.modules.get("stim") and importlib.util.find_spec("stim") is None:
        raise Refused(f"method={NAME!r} needs Stim: pip install 'qiskit-numu[stim]'.")
    settings = experiment.source.settings
    wants_entanglement = not settings.free.record_size and settings.entanglement_samples
    for option, is_asked, reason in (
        ("unraveling", settings.unraveling != "auto", "draws errors in its own way"),
        ("record_angles", settings.record_angles, "chooses no angles"),
        ("entanglement_samples", wants_entanglement, "records no entanglement"),
        ("max_bond_dimension", settings.max_bond_dimension, "has no bonds"),
    ):
        if is_asked:
            raise Refused(f"method={NAME!r} {reason}, so it cannot honour `{option}`. {INSTEAD}")


def _read(experiment: Experiment) -> tuple[list[Any], list[Any]]:
    """As `read`, after checking the options. The observables come last, as there may be many."""
    _check_options(experiment)
    operations = read(experiment)
    for index, observable in enumerate(experiment.observables):
        if (most := max(map(count_projectors, observable), default=0)) > MAX_PROJECTORS:
            raise Refused(
                f"method={NAME!r} takes up to {MAX_PROJECTORS} projectors in a term, and "
                f"observable {index} has {most}. {INSTEAD}"
            )
    return operations


def _compile(experiment: Experiment) -> tuple[StabilizerProgram, Forecast]:
    body, ending = _read(experiment)
    circuit, observables = experiment.circuit, experiment.observables
    by_layer = experiment.source.settings.snapshots == "layers"
    snapshots = 1 + by_layer * sum(type(each) is ops.LayerEnd for each in body)
    is_random = any(map(_is_random, body))
    if observables:
        body = [Snapshot() if by_layer and type(each) is ops.LayerEnd else each for each in body]
        body.append(Snapshot())
    operations, site_of = body + ending, _sites(experiment)
    path = choose_path(operations, wants_counts(experiment))
    writer = Writer(path, site_of)
    writer.write(operations)
    script = Script(writer.steps, Strings.of(observables, site_of), len(site_of), circuit.num_bits)
    facts = Facts(
        method=NAME,
        unraveling="none",
        substitutes=(),
        num_snapshots=snapshots,
        num_observables=len(observables),
        qubit_order=np.arange(circuit.num_qubits)[None].repeat(snapshots, axis=0),
        deterministic=not is_random,
        exact=is_random and path is Path.EXACT,
    )
    setup, sample = _seconds(script, path, writer, facts)
    chunk = {Path.EXACT: 1, Path.FRAMES: frames.CHUNK}.get(path)
    chunk = chunk or math.ceil(1e-9 * _TABLEAU_CHUNK_WORK / sample)
    shot = sample * wants_counts(experiment)
    shots_each = experiment.shots / experiment.trajectories
    cost = Cost(setup if facts.certain else max(sample, shot * shots_each), shot)
    nbytes = _nbytes(script, facts, exact.CHUNK if path is Path.EXACT else chunk)
    program = StabilizerProgram(
        facts, cost, script, _SAMPLERS[path], chunk, nbytes, circuit.num_clbits, circuit.has_counts
    )
    return program, Forecast(
        seconds=sample if observables and not facts.certain else 0.0,
        errors=0.0 if facts.certain else math.inf,
        shot=shot,
        setup=setup,
        nbytes=nbytes,
        is_certain=facts.certain,
        is_sure=not writer.has_loops,
    )


def _is_random(operation: Any) -> bool:
    if type(operation) is Act:
        return type(operation.action) is not Clifford
    return type(operation) in (ops.Measure, ops.Reset, ops.Readout)


def _sites(experiment: Experiment) -> dict[int, int]:
    """Number the qubits that are acted on, measured or observed."""
    circuit = experiment.circuit
    used = {*circuit.active, *(qubit for qubit, _ in circuit.measurements)}
    used.update(q for each in experiment.observables for term in each for q in term.qubits)
    return {qubit: site for site, qubit in enumerate(sorted(used))}


def _seconds(script: Script, path: Path, writer: Writer, facts: Facts) -> tuple[float, float]:
    """The time to get a sampler ready, and then that of each sample."""
    strings = facts.num_snapshots * len(script.strings.letters)
    tableau = writer.tableau_work + strings * costs.tableau_peek(script.num_sites)
    setup = tableau + costs.STIM_START * (1 + facts.num_snapshots * bool(strings))
    sample = costs.STIM_SAMPLE * (1 + facts.num_snapshots * facts.num_observables)
    if path is Path.TABLEAUS:
        sample += tableau + 5 * costs.SHOT_STEP
    elif path is Path.FRAMES:
        sample += writer.frame_work + costs.loop(strings)
        setup += sample * frames.CHUNK / 2  # the part of the last chunk that goes unused
    else:
        setup += writer.frame_work * (strings + exact.CHUNK)
    return 1e-9 * setup, 1e-9 * sample


def _nbytes(script: Script, facts: Facts, chunk: int) -> int:
    """Tableaus with their working copies, Stim's circuits and strings, and one chunk."""
    stretches = [step for step in script.steps if isinstance(step, Stretch)]
    text = sum(sum(map(len, stretch.lines)) + 64 * len(stretch.lines) for stretch in stretches)
    probes = [2 * sum(each.num_qubits for each in stretch.probed) for stretch in stretches]
    records = sum(probes) + sum(len(stretch.bits) for stretch in stretches)
    sites, strings = script.num_sites, len(script.strings.letters)
    values = strings * (2 + facts.num_snapshots) + facts.num_snapshots * facts.num_observables
    each = 3 * (sites + script.num_bits) + records // 4 + 8 * values + 16 * max(probes, default=0)
    return 2 * sites**2 + 3 * text + strings * (sites + 128) + chunk * each
