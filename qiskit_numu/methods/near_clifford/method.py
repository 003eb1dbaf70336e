"""The method "near_clifford"."""

import functools
import math
import sys
from collections import Counter
from importlib import metadata
from typing import Any

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.light_cone import has_loop
from qiskit_numu.linalg import costs
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.interface import Offer
from qiskit_numu.machinery.prices import PRICES
from qiskit_numu.methods.near_clifford import forecast, sampler
from qiskit_numu.methods.near_clifford.sampler import ClifftSampler, ClifftScript, ShotCost
from qiskit_numu.methods.near_clifford.text import ClifftWriter, parts_of
from qiskit_numu.methods.stabilizer import reading
from qiskit_numu.methods.stabilizer.method import CliffordMethod, Compiled, priced
from qiskit_numu.methods.stabilizer.program import StabilizerProgram
from qiskit_numu.methods.stabilizer.reading import (
    INSTEAD,
    ObservableStrings,
    PlacedRotation,
    Refused,
)
from qiskit_numu.results.outcome import RunMetadata
from qiskit_numu.threads.stopping import present_limits
from qiskit_numu.unravelings.interface import Unraveling

_VERSION = "0.12."  # as in pyproject.toml; clifft is an alpha, and its releases differ
_CHUNK_WORK, _MOST_SHOTS = 2e7, 4096  # of one call, which cannot be interrupted
# `automatic` gives up on a circuit with more than `_MANY_ROTATIONS` rotations, unless they are at
# most `_SHARE` of the operations so far.
_MANY_ROTATIONS, _SHARE = 200, 0.4
_MOST_QUBITS = 65_536  # clifft's limit
_CHEAP_WIDTH = 10  # with no more rotations than this, a forecast need not know the active width
_AMPLITUDE_BYTES = 24  # with a measurement's scratch


class NearCliffordMethod(CliffordMethod):
    """Clifford gates with few others and with Pauli noise, through clifft."""

    name = "near_clifford"
    prices = PRICES[name]
    seldom_wins = True

    def planning(self, circuit: ops.LoweredCircuit) -> float:
        kinds = Counter(map(type, circuit.body))
        reads = kinds[ops.Measure] + kinds[ops.Reset] + len(circuit.measurements)
        channels = kinds[ops.Noise] + len(circuit.measurement_noise)
        return super().planning(circuit) + forecast.optimising(len(circuit.active), reads, channels)

    def least_memory(self, experiment: Experiment) -> tuple[int, str]:
        size = 0 if self.refusal(experiment) else self.compiled(experiment).program.nbytes
        return size, (
            "It doubles with each qubit that gates other than Clifford's make active, and grows "
            "with the number of errors times that of the measurements."
        )

    def offers(self, experiment: Experiment) -> list[Offer]:
        script = self.compiled(experiment).program.script
        if script.text.count("R_PAULI") > _CHEAP_WIDTH and present_limits().fits(script.nbytes):
            self._optimise(experiment)
        return super().offers(experiment)

    def compile(self, experiment: Experiment, unraveling: str | Unraveling) -> StabilizerProgram:
        present_limits().require(self.compiled(experiment).program.script.nbytes)
        self._optimise(experiment)
        return super().compile(experiment, unraveling)

    def _optimise(self, experiment: Experiment) -> None:
        """Find the true cost of a shot, which `compile_anew` may only have guessed."""
        program = self.compiled(experiment).program
        if program.script.is_long:
            cost = sampler.shot_cost(program.script.text, True)
            self._latest[experiment] = _priced(experiment, program.metadata, program.script, cost)

    def remedy(self, experiment: Experiment) -> str | None:
        if not (missing := _missing()) or not reading.is_installed("stim"):
            return None
        try:
            operations, _ = self._script(experiment.with_settings(method=AUTOMATIC))
        except Refused:
            return None
        # Only clifft can tell how many qubits the rotations make active, but many rotations
        # seldom leave few qubits active.
        is_promising = sum(type(each) is PlacedRotation for each in operations) <= _MANY_ROTATIONS
        return f"method={self.name!r}, which {missing}" if is_promising else None

    def compile_anew(self, experiment: Experiment) -> Compiled:
        if missing := _missing():
            raise Refused(f"{missing}.")
        operations, script = self._script(experiment)
        metadata = self.metadata_of(operations, experiment)
        kinds, sites = Counter(map(type, operations)), reading.sites_of(experiment)
        reads = kinds[ops.Measure] + kinds[ops.Reset] + kinds[PlacedRotation]
        reads += metadata.num_snapshots * len(script.strings.letters)
        circuit = experiment.circuit
        channels = sum(type(each) is ops.Noise for each in circuit.body + circuit.measurement_noise)
        terms = forecast.terms(operations, sites, script.strings, reads)
        script = script._replace(
            num_snapshots=metadata.num_snapshots,
            optimising=forecast.optimising(len(sites), reads, channels),
            lowering=forecast.TERM_WORK * terms,
            nbytes=int(forecast.memory(len(sites), reads, channels, terms)),
        )
        if script.is_long:  # `backend.run` waits for this call
            width = min(kinds[PlacedRotation], _CHEAP_WIDTH)
            cost = ShotCost(width, reads + channels, kinds[PlacedRotation] * 2.0**width)
        else:
            cost = sampler.shot_cost(script.text, False)
        return _priced(experiment, metadata, script, cost)

    def _script(self, experiment: Experiment) -> tuple[list[Any], ClifftScript]:
        reading.check_options(experiment)
        if has_loop(experiment.circuit.body):
            raise Refused(f"takes no while loop. {INSTEAD}")
        if len(site_of := reading.sites_of(experiment)) > _MOST_QUBITS:
            raise Refused(f"takes up to {_MOST_QUBITS:,} qubits, not {len(site_of):,}. {INSTEAD}")
        operations = _operations(experiment)
        reading.check_observables(experiment)
        strings = ObservableStrings.of(experiment.observables, site_of)
        writer = ClifftWriter(site_of, strings)
        writer.write(operations)
        bits = [writer.bits[bit] for bit in range(experiment.circuit.num_bits)]
        return operations, ClifftScript("\n".join(writer.lines), bits, writer.readouts, strings, 1)


def _priced(
    experiment: Experiment, metadata: RunMetadata, script: ClifftScript, cost: ShotCost
) -> Compiled:
    values = metadata.num_snapshots * (metadata.num_observables + len(script.strings.letters))
    work = costs.NEAR_OPERATION * cost.operations + costs.NEAR_AMPLITUDE * cost.amplitudes
    sample = work + costs.STIM_SAMPLE + costs.FRAME_STEP * (values + len(script.readouts))
    chunk = min(math.ceil(_CHUNK_WORK / sample), _MOST_SHOTS)
    if metadata.is_sampling_free and not reading.wants_counts(experiment):
        chunk = 1
    each = cost.operations + 3 * len(script.bits) + 24 * (values + len(script.readouts))
    nbytes = (_AMPLITUDE_BYTES << cost.width) + 8 * len(script.text) + chunk * each + script.nbytes
    setup = costs.STIM_START + sample * (chunk + 1) / 2
    setup += script.lowering / NearCliffordMethod.prices.factor
    return priced(experiment, metadata, (ClifftSampler, script, chunk, nbytes), setup, sample)


def _missing() -> str | None:
    """What has yet to be installed, if anything."""
    has_both = reading.is_installed("clifft") and reading.is_installed("stim")
    if has_both and _version().startswith(_VERSION):
        return None
    python = "Python 3.12 or newer and " * (sys.version_info < (3, 12))
    return f"needs {python}clifft {_VERSION}x: pip install 'qiskit-numu[clifft]'"


@functools.cache
def _version() -> str:
    return metadata.version("clifft")


def _operations(experiment: Experiment) -> list[Any]:
    """The operations from `reading.read`, with each channel replaced by its parts."""
    found: list[Any] = []
    rotations, is_automatic = 0, experiment.source.settings.method == AUTOMATIC
    for operation in reading.read(experiment):
        if type(operation) is not ops.Noise:
            found.append(operation)
        elif (parts := parts_of(operation.channel)) is not None:
            found += reading.placed(parts, operation)
        else:
            raise Refused(
                "takes Pauli noise and coherent errors, and the channel on the qubits "
                f"{list(operation.qubits)} is neither. {INSTEAD}"
            )
        rotations += type(operation) is PlacedRotation
        if is_automatic and rotations > _MANY_ROTATIONS and rotations > _SHARE * len(found):
            raise Refused("is for circuits in which most gates are Clifford gates.")
    if is_automatic and PlacedRotation not in map(type, found):
        raise Refused("is not needed, as all gates are Clifford gates.")
    return found
