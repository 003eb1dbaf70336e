"""The method "near_clifford"."""

import functools
import math
import sys
from importlib import metadata
from typing import Any

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.light_cone import has_loop
from qiskit_numu.linalg import costs
from qiskit_numu.machinery.experiment import AUTOMATIC, Experiment
from qiskit_numu.machinery.prices import PRICES
from qiskit_numu.methods.near_clifford.sampler import NearSampler, Script, shape_of
from qiskit_numu.methods.near_clifford.text import Text, parts_of
from qiskit_numu.methods.stabilizer import reading
from qiskit_numu.methods.stabilizer.method import CliffordMethod, Compiled, priced
from qiskit_numu.methods.stabilizer.reading import INSTEAD, Refused, Turn
from qiskit_numu.methods.stabilizer.strings import Strings

_VERSION = "0.12."  # as in pyproject.toml; clifft is an alpha, and its releases differ
_CHUNK_SECONDS, _MOST_SHOTS = 0.02, 4096  # of one call, which cannot be interrupted
# `automatic` gives a circuit up once it has so many rotations, unless they are under such a share
# of the operations so far.
_MANY_TURNS, _SHARE = 200, 0.4
_MOST_QUBITS = 65_536  # clifft's limit
_AMPLITUDE_BYTES = 24  # with a measurement's scratch


class NearCliffordMethod(CliffordMethod):
    """Clifford gates with few others and with Pauli noise, through clifft."""

    name = "near_clifford"
    prices = PRICES[name]
    seldom_wins = True

    def least_memory(self, experiment: Experiment) -> tuple[int, str]:
        size = 0 if self.refusal(experiment) else self.compiled(experiment).program.nbytes
        return size, "It doubles with each qubit that gates other than Clifford's make active."

    def remedy(self, experiment: Experiment) -> str | None:
        if not (lack := _lack()) or not reading.is_installed("stim"):
            return None
        try:
            operations, _ = self._script(experiment.with_settings(method=AUTOMATIC))
        except Refused:
            return None
        # Only clifft can tell how many qubits the rotations make active, and with many it is rare
        # that those are few.
        is_promising = sum(type(each) is Turn for each in operations) <= _MANY_TURNS
        return f"method={self.name!r}, which {lack}" if is_promising else None

    def compile_anew(self, experiment: Experiment) -> Compiled:
        if lack := _lack():
            raise Refused(f"{lack}.")
        operations, script = self._script(experiment)
        metadata = self.metadata_of(operations, experiment)
        shape = shape_of((script := script._replace(num_snapshots=metadata.num_snapshots)).text)
        values = metadata.num_snapshots * (metadata.num_observables + len(script.strings.letters))
        work = costs.NEAR_OPERATION * shape.operations + costs.NEAR_AMPLITUDE * shape.amplitudes
        sample = 1e-9 * (
            work + costs.STIM_SAMPLE + costs.FRAME_STEP * (values + len(script.readouts))
        )
        chunk = min(math.ceil(_CHUNK_SECONDS / sample), _MOST_SHOTS)
        if metadata.is_sampling_free and not reading.wants_counts(experiment):
            chunk = 1
        each = shape.operations + 3 * len(script.bits) + 24 * (values + len(script.readouts))
        nbytes = (_AMPLITUDE_BYTES << shape.width) + 8 * len(script.text) + chunk * each
        setup = 1e-9 * costs.STIM_START + sample * (chunk + 1) / 2
        return priced(experiment, metadata, (NearSampler, script, chunk, nbytes), setup, sample)

    def _script(self, experiment: Experiment) -> tuple[list[Any], Script]:
        reading.check_options(experiment)
        if has_loop(experiment.circuit.body):
            raise Refused(f"takes no while loop. {INSTEAD}")
        if len(site_of := reading.sites_of(experiment)) > _MOST_QUBITS:
            raise Refused(f"takes up to {_MOST_QUBITS:,} qubits, not {len(site_of):,}. {INSTEAD}")
        operations = _operations(experiment)
        reading.check_observables(experiment)
        text = Text(site_of, strings := Strings.of(experiment.observables, site_of))
        text.write(operations)
        bits = [text.bits[bit] for bit in range(experiment.circuit.num_bits)]
        return operations, Script("\n".join(text.lines), bits, text.readouts, strings, 1)


def _lack() -> str | None:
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
    """Those that `reading` gives, with each channel as its parts."""
    found: list[Any] = []
    turns, is_automatic = 0, experiment.source.settings.method == AUTOMATIC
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
        turns += type(operation) is Turn
        if is_automatic and turns > _MANY_TURNS and turns > _SHARE * len(found):
            raise Refused("is for circuits in which most gates are Clifford gates.")
    if is_automatic and Turn not in map(type, found):
        raise Refused("is not needed, as all gates are Clifford gates.")
    return found
