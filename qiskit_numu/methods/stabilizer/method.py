"""The method "stabilizer", and the base class that it shares with "near_clifford"."""

import math
import weakref
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.light_cone import has_loop
from qiskit_numu.frontend.saves import SaveRequest, requests_of
from qiskit_numu.linalg import costs
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.machinery.interface import Cost, Forecast, Method, Offer
from qiskit_numu.machinery.prices import PRICES
from qiskit_numu.methods.stabilizer import approximation, reading, sampler, saves, steps
from qiskit_numu.methods.stabilizer.approximation import Approximation
from qiskit_numu.methods.stabilizer.cancelling import without_rotations
from qiskit_numu.methods.stabilizer.channels import (
    MAX_FITTED_QUBITS,
    from_channel,
    on_populations,
)
from qiskit_numu.methods.stabilizer.gates import Clifford
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.methods.stabilizer.program import StabilizerProgram
from qiskit_numu.methods.stabilizer.reading import (
    INSTEAD,
    ObservableStrings,
    Refused,
    keeps_values,
    wants_counts,
)
from qiskit_numu.methods.stabilizer.sampler import StimScript
from qiskit_numu.methods.stabilizer.steps import Path, PlacedAction, StepWriter, StimSegment
from qiskit_numu.methods.stabilizer.tableaus import TableauSampler
from qiskit_numu.noise.forms import KrausChannel, PauliMixture
from qiskit_numu.results.outcome import Outcome, RunMetadata
from qiskit_numu.threads.stopping import stoppable
from qiskit_numu.unravelings.interface import Unraveling

_CHUNK_WORK = 1e7  # for a chunk of tableaus; far more than Python's overhead for its steps
_BY_ERRORS = 0.01  # the share of otherwise certain outcomes that noise makes random
_RANK_FRAMES = 256  # with so many frames, up to nearly as many random outcomes can be counted
_LONG = 2e8  # the work of one tableau's outcomes, from which it pays to count the random ones
_MOST_TABLEAUS, _MOST_IN_A_LOOP = 512, 16  # in a chunk; the second lets an endless loop show soon
_SAMPLERS = {
    Path.EXACT: sampler.ExactSampler,
    Path.FRAMES: sampler.FrameSampler,
    Path.TABLEAUS: TableauSampler,
}


class Compiled(NamedTuple):
    """A program with its forecast."""

    program: StabilizerProgram
    forecast: Forecast


class CliffordMethod(Method):
    """What "stabilizer" and "near_clifford" share. A refusal holds for one binding alone."""

    honours, records = frozenset({"trajectories"}), frozenset({"values"})

    def __init__(self) -> None:
        # Only compiling shows whether an experiment is refused, so the latest program is kept.
        self._latest = weakref.WeakKeyDictionary[Experiment, Compiled]()

    def refusal(self, experiment: Experiment) -> str | None:
        try:
            self.compiled(experiment)
        except Refused as refusal:
            return f"method={self.name!r} {refusal}"
        return None

    def offers(self, experiment: Experiment) -> list[Offer]:
        forecast = self.compiled(experiment).forecast
        return [Offer({"none": forecast}, self.compile, suits_all_values=False)]

    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> StabilizerProgram:
        program = self.compiled(experiment).program
        self._latest.pop(experiment, None)
        return program

    def accuracy_warnings(
        self, outcome: Outcome, experiment: Experiment, circuit: str
    ) -> dict[str, str]:
        return approximation.accuracy_warnings(outcome, experiment, circuit)

    def compiled(self, experiment: Experiment) -> Compiled:
        """Compile an experiment, unless it is the latest, or raise `Refused`."""
        if (found := self._latest.get(experiment)) is None:
            found = self.compile_anew(experiment)
            self._latest = weakref.WeakKeyDictionary({experiment: found})
        return found

    @abstractmethod
    def compile_anew(self, experiment: Experiment) -> Compiled:
        """Compile an experiment, or raise `Refused`."""

    def metadata_of(self, operations: list[Any], experiment: Experiment) -> RunMetadata:
        """The metadata of a run, given its operations with gates and channels already replaced."""
        circuit = experiment.circuit
        snapshots = 1
        if experiment.source.settings.snapshots == "layers":
            snapshots += sum(type(each) is ops.LayerEnd for each in circuit.body)
        ending = len(circuit.measurement_noise) + len(circuit.measurements) + len(circuit.readouts)
        body = operations[: len(operations) - ending * wants_counts(experiment)]
        return RunMetadata(
            method=self.name,
            num_snapshots=snapshots,
            num_observables=len(experiment.observables),
            qubit_order=np.arange(circuit.num_qubits)[None].repeat(snapshots, axis=0),
            deterministic=not any(map(_is_random, body)),
            **Approximation.of(operations, experiment)._asdict(),
        )


class StabilizerMethod(CliffordMethod):
    """Clifford circuits, through Stim."""

    name = "stabilizer"
    honours = CliffordMethod.honours | {"pershot", "tableau"}
    records = CliffordMethod.records | {"region_entropy", "states"}
    prices = PRICES[name]

    def compile_anew(self, experiment: Experiment) -> Compiled:
        if not reading.is_installed("stim"):
            raise Refused("needs Stim: pip install 'qiskit-numu[stim]'.")
        reading.check_options(experiment)
        operations = without_rotations(reading.read(experiment), experiment)
        reading.check_observables(experiment)
        _check_saves(requests := requests_of(experiment.circuit))
        operations = _with_mixtures(operations)
        metadata = self.metadata_of(operations, experiment)._replace(requests=requests)
        return _compile(operations, metadata, experiment)


def _check_saves(requests: tuple[SaveRequest, ...]) -> None:
    for request in requests:
        is_matrix = request.kind == "density_matrix"
        is_wide = is_matrix and len(request.qubits) > saves.MAX_DENSITY_QUBITS
        if request.needs_pure_state or is_wide:
            where = f" on over {saves.MAX_DENSITY_QUBITS} qubits" * is_wide
            raise Refused(f"has no save_{request.kind}{where} ('{request.label}'). {INSTEAD}")


def _with_mixtures(operations: list[Any]) -> list[Any]:
    """The operations with a `PlacedAction` for each channel."""
    result: list[Any] = []
    known: dict[ops.Noise, PlacedAction] = {}
    collapsed: set[int] = set()  # the qubits that have no coherences, as they were just measured
    for operation in stoppable(operations):
        kind = type(operation)
        if kind is ops.Noise:
            qubits, channel = operation
            is_classical = len(qubits) == 1 and qubits[0] in collapsed
            if is_classical and type(channel) is KrausChannel and (own := on_populations(channel)):
                result.append(PlacedAction(qubits, own))
                continue
            operation = known.get(operation) or known.setdefault(operation, _fitted(operation))
        if kind is ops.Measure or kind is ops.Reset:
            collapsed.add(operation.qubit)
        elif collapsed and type(operation) is PlacedAction:
            if type(operation.action) is not PauliMixture:
                collapsed.difference_update(operation.qubits)
        elif kind is ops.Label:
            collapsed.clear()
        result.append(operation)
    return result


def _fitted(noise: ops.Noise) -> PlacedAction:
    if (fit := from_channel(noise.channel)) is None:
        raise Refused(
            f"approximates channels on up to {MAX_FITTED_QUBITS} qubits, and that on the qubits "
            f"{list(noise.qubits)} is no mixture of Clifford gates. {INSTEAD}"
        )
    return PlacedAction(noise.qubits, *fit)


def _compile(operations: list[Any], metadata: RunMetadata, experiment: Experiment) -> Compiled:
    circuit, site_of = experiment.circuit, reading.sites_of(experiment)
    path = steps.choose_path(operations, wants_counts(experiment) or keeps_values(experiment))
    saves_once = bool(metadata.requests) and metadata.deterministic
    saves_once = saves_once and {ops.Jump, ops.Compute}.isdisjoint(map(type, operations))
    path = Path.TABLEAUS if metadata.requests and not saves_once else path
    has_branches = path is Path.EXACT and not metadata.deterministic
    metadata = metadata._replace(follows_all_branches=has_branches)
    writer = StepWriter(path, site_of)
    writer.write(operations)
    observed = ObservableStrings.of(experiment.observables, site_of)
    script = StimScript(writer.steps, observed, site_of, circuit.num_bits)
    random = _random_outcomes(script, path, writer.collapses)
    setup, sample = _work(script, path, writer, metadata, random)
    saving = sum(_saving(request, len(site_of)) for request in metadata.requests)
    setup, sample = (setup + saving, sample) if saves_once else (setup, sample + saving)
    chunk = {Path.EXACT: 1, Path.FRAMES: sampler.FRAMES_PER_CHUNK}.get(path)
    most = _MOST_IN_A_LOOP if has_loop(operations) else _MOST_TABLEAUS
    chunk = chunk or min(math.ceil(_CHUNK_WORK / sample), most)
    if path is Path.TABLEAUS:  # each sample fills and sweeps a tableau of its own
        sample += costs.first_touch(1.5 * len(site_of) ** 2)
    nbytes = _nbytes(script, metadata, sampler.STRINGS_PER_CHUNK if path is Path.EXACT else chunk)
    tableaus = (path is Path.TABLEAUS) * chunk * (1 + len(metadata.requests))
    nbytes += tableaus * (len(site_of) + 64) ** 2
    parts = _SAMPLERS[path], script, chunk, nbytes
    program, forecast = priced(experiment, metadata, parts, setup, sample)
    program.saves_once = saves_once
    return Compiled(program, forecast._replace(needs_no_trial=not has_loop(operations)))


def priced(
    experiment: Experiment,
    metadata: RunMetadata,
    sampling: tuple[Any, Any, int, int],
    setup: float,
    sample: float,
) -> Compiled:
    """A program and its forecast, given the work to set its sampler up and for each sample.

    `sampling` holds the program's `sampler_class`, `script`, `chunk` and `nbytes`.
    """
    circuit, shot = experiment.circuit, sample * wants_counts(experiment)
    shots_each = experiment.shots / experiment.trajectories
    cost = Cost(setup if metadata.is_sampling_free else max(sample, shot * shots_each), shot)
    program = StabilizerProgram(metadata, cost, *sampling, circuit.num_clbits, circuit.has_counts)
    program.keeps_values = keeps_values(experiment)
    is_read = (experiment.observables or metadata.requests) and not metadata.is_sampling_free
    forecast = Forecast(
        work=sample if is_read else 0.0,
        errors=0.0 if metadata.is_sampling_free else math.inf,
        shot=shot,
        setup=setup,
        nbytes=program.nbytes,
        is_sampling_free=metadata.is_sampling_free,
        needs_no_trial=True,
        coarseness=Approximation(metadata.distance, metadata.biases).coarseness(experiment),
    )
    return Compiled(program, forecast)


def _is_random(operation: Any) -> bool:
    if type(operation) is PlacedAction:
        return type(operation.action) is not Clifford
    return type(operation) in (ops.Measure, ops.Reset, ops.Readout)


def _work(
    script: StimScript, path: Path, writer: StepWriter, metadata: RunMetadata, random: float
) -> tuple[float, float]:
    """The work to get a sampler ready, and then that of each sample."""
    strings = metadata.num_snapshots * len(script.strings.letters)
    certain = writer.collapses - random
    evolution = writer.tableau_work - certain * costs.tableau_collapse(script.num_sites)
    tableau = evolution + strings * costs.tableau_peek(script.num_sites)
    setup = tableau + costs.STIM_START * (1 + metadata.num_snapshots * bool(strings))
    sample = costs.STIM_SAMPLE * (1 + metadata.num_snapshots * metadata.num_observables)
    if path is Path.TABLEAUS:
        sample += evolution + (strings + script.num_sites) * costs.tableau_gate(script.num_sites)
        setup += costs.SHOT_STEP * sum(len(getattr(step, "entries", ())) for step in script.steps)
    elif path is Path.FRAMES:
        sample += writer.frame_work + costs.loop(strings)
        setup += sample * sampler.FRAMES_PER_CHUNK / 2  # the unused part of the last chunk
    else:
        setup += writer.frame_work * (strings + sampler.STRINGS_PER_CHUNK)
    return setup, sample


def _random_outcomes(script: StimScript, path: Path, collapses: int) -> float:
    """About how many of a tableau's outcomes are random. Certain ones cost next to nothing.

    Without noise, that is the rank, modulo 2, of the flips that random stabilizers of the state
    cause as frames. Errors add a few.
    """
    many = min(collapses, script.num_sites) / 2 + _BY_ERRORS * collapses
    if path is not Path.TABLEAUS and many * costs.tableau_collapse(script.num_sites) < _LONG:
        return many
    segments = [step for step in script.steps if isinstance(step, StimSegment)]
    entries = (each for segment in stoppable(segments) for each in segment.entries)
    lines = [text.format(*sites) for sites, text in entries if type(text) is str]
    lines += [line for segment in segments for line in segment.ideal]
    frames = stim.FlipSimulator(batch_size=_RANK_FRAMES, seed=0)
    frames.do(stim.Circuit("\n".join(lines).replace("\nR ", "\nMR ")))
    flips = frames.to_numpy(bit_packed=True, transpose=True, output_measure_flips=True)[2]
    if (rank := saves.rank(flips)) > _RANK_FRAMES - 16:
        return max(many, rank)
    return rank + _BY_ERRORS * min(collapses, _RANK_FRAMES)


def _saving(request: SaveRequest, sites: int) -> float:
    """The work to evaluate a save on one tableau, and to add it up."""
    width = len(request.qubits)
    is_table = request.kind.startswith("probabilities")
    passes = len(request.indices) + is_table * (1 + min(width, 20) / 2)
    peeks = len(request.terms) + (request.kind == "density_matrix" and 4**width) + passes * width
    peeks += sum(map(len, getattr(request, "regions", ()))) * 20
    return 50 * costs.SHOT_STEP + 2 * peeks * costs.tableau_peek(sites) + request.value_bytes


def _nbytes(script: StimScript, metadata: RunMetadata, chunk: int) -> int:
    """The bytes of a tableau and its copies, Stim's circuits and strings, and one chunk."""
    segments = [step for step in script.steps if isinstance(step, StimSegment)]
    text = sum(sum(map(len, s.lines)) + 64 * (len(s.lines) + len(s.entries)) for s in segments)
    probes = [2 * sum(each.num_qubits for each in segment.probed) for segment in segments]
    records = sum(probes) + sum(len(segment.bits) for segment in segments)
    misread = max((len(segment.readouts) for segment in segments), default=0)
    sites, strings = script.num_sites, len(script.strings.letters)
    snapshots = metadata.num_snapshots
    values = strings * (2 + snapshots) + snapshots * metadata.num_observables
    each = 3 * (sites + script.num_bits) + records // 4 + 8 * values + 16 * max([misread, *probes])
    return 2 * sites**2 + 3 * text + strings * (sites + 128) + chunk * each
