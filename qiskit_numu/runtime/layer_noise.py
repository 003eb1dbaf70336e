"""The option `simulator.layer_noise_model`, and the noise of the boxes in a built template.

samplomatic builds a box as three barriers, L, M and R, whose labels hold its *references*, as in
"M3@inject_noise=r1&tag=t1". A left dressing lies between L and M, a right one between M and R.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from qiskit.circuit import BoxOp, QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_ibm_runtime import IBMInputValueError
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import determine_barrier_position
from samplomatic import InjectNoise

from qiskit_numu.frontend.timing import annotation_of
from qiskit_numu.noise.convert import sized_channels
from qiskit_numu.noise.coverage import shortlist
from qiskit_numu.noise.placement import NoisePlacer, PlacedNoise
from qiskit_numu.runtime.job import warn

_LABEL = re.compile(r"([LMR])([\d_]+)@(.+)")
_KINDS = ("tag", "inject_noise")  # of references, in the order in which they are matched

References = dict[str, str]  # by kind


def references_of(box: BoxOp) -> References:
    """Return the references in a box's annotations."""
    return {kind: each.ref for kind in _KINDS if (each := annotation_of(box, kind)) is not None}


class LayerNoise:
    """Finds the maps of boxes in a list of (layer, map), and warns of what did not match."""

    def __init__(self, layers: Sequence[tuple[Any, PauliLindbladMap]] | None) -> None:
        self._entries: dict[tuple[str, str], tuple[PauliLindbladMap, str]] = {}
        self._absent: set[str] = set()
        self._is_used = False
        for layer, noise in layers or ():
            if not (references := references_of(layer.operation)):
                raise IBMInputValueError(
                    "A layer in layer_noise_model has neither a Tag nor an InjectNoise to be "
                    "matched by. Take the layers from find_unique_layers."
                )
            entry = noise, determine_barrier_position(layer)
            self._entries.update(dict.fromkeys(references.items(), entry))

    def __bool__(self) -> bool:
        return bool(self._entries)

    def find(self, references: References, has_gates: bool) -> tuple[Any, str]:
        """Return a box's map, or None, and the barrier that it acts at."""
        for kind in _KINDS:
            if entry := self._entries.get((kind, references.get(kind, ""))):
                self._is_used = True
                return entry
        self._absent.update(list(references.values())[:has_gates])
        return None, ""

    def report(self, warn_absent: bool) -> None:
        """Warn once all the boxes of a job have been looked up."""
        if self and not self._is_used:
            warn(
                "layer_noise_model matches no layer of the circuits, so it adds no noise. Gates "
                "form layers only if they are twirled, and a template needs their Tag annotations."
            )
        elif self and self._absent and warn_absent:
            absent = shortlist(map(repr, sorted(self._absent)))
            warn(f"No noise found for tag {absent} in layer_noise_model.")


def with_noise(template: QuantumCircuit, layers: LayerNoise, placer: NoisePlacer) -> QuantumCircuit:
    """Return a template with its layer noise, and with an empty box where box noise belongs."""
    if not (layers or placer.has_box_noise):
        return template
    noise_barriers, with_gates = _survey(template)
    noisy = template.copy_empty_like()
    for instruction in template.data:
        noisy._append(instruction)
        if match := _barrier(instruction):
            barrier, box, label = match.groups()
            references = dict(each.split("=", 1) for each in label.split("&"))
            qubits = sorted(instruction.qubits, key=lambda qubit: template.find_bit(qubit).index)
            noise, position = layers.find(references, box in with_gates)
            if position == barrier:
                noisy.append(PlacedNoise(*sized_channels(noise)), qubits, copy=False)
            if "inject_noise" in references and noise_barriers.get(box, "R") == barrier:
                annotations = [InjectNoise(references["inject_noise"])]
                noisy.box(QuantumCircuit(len(qubits)), qubits, [], annotations=annotations)
    return noisy


def _barrier(instruction: Any) -> re.Match[str] | None:
    return _LABEL.fullmatch(instruction.label or "") if instruction.name == "barrier" else None


def _survey(template: QuantumCircuit) -> tuple[dict[str, str], Iterable[str]]:
    """Return the barrier at which each box's noise acts, and the boxes that have two-qubit gates.

    That barrier is the one after the box's gates, or the one before its measurements.
    """
    noise_barriers, with_gates = {}, set()
    latest: dict[Any, tuple[str, str]] = {}  # each qubit's last barrier, and its box
    for instruction in template.data:
        if match := _barrier(instruction):
            latest.update(dict.fromkeys(instruction.qubits, (match[1], match[2])))
        elif instruction.qubits and instruction.name != "barrier":
            barrier, box = latest.get(instruction.qubits[0], ("R", ""))
            if barrier != "R" and instruction.name.startswith("measure"):
                noise_barriers[box] = barrier
            elif barrier != "R" and len(instruction.qubits) > 1:
                noise_barriers[box] = "M" if barrier == "L" else "R"
                with_gates.add(box)
    return noise_barriers, with_gates
