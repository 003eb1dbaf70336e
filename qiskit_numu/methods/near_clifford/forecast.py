"""The work and memory of clifft's compiler. `python -m tests.benchmarks.clifft_costs` fits them.

A *read* is a measurement, reset, rotation or expectation value. The compiler first *optimises*: it
commutes reads past each other and past the noise. Then it *lowers*: it writes each read's sign as a
parity, with one *term* for each possible error that flips it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_numu.frontend import operations as ops
from qiskit_numu.methods.near_clifford.text import product
from qiskit_numu.methods.stabilizer.gates import Clifford
from qiskit_numu.methods.stabilizer.library import stim
from qiskit_numu.methods.stabilizer.reading import ObservableStrings, PlacedRotation
from qiskit_numu.methods.stabilizer.steps import PlacedAction, Snapshot
from qiskit_numu.noise.forms import PauliMixture
from qiskit_numu.threads.stopping import stoppable

READ_WORK, CHANNEL_WORK = 0.15, 0.066  # for each qubit, and each read that it passes
TERM_WORK, TERM_BYTES = 110.0, 27.0
_FEW_TERMS = 1e5  # so few are not worth counting
_FRAMES, _ERRORS_PER_FRAME = 2048, 0.25


def optimising(qubits: int, reads: int, channels: int) -> float:
    """The work to optimise a circuit."""
    return qubits * min(reads, qubits) * (READ_WORK * reads + CHANNEL_WORK * channels)


def memory(qubits: int, reads: int, channels: int, terms: float) -> float:
    """The compiler's bytes: tableaus, a Pauli string for each read and each error, and terms."""
    return 3 * qubits**2 + (reads + 15 * channels) * (qubits / 2 + 100) + TERM_BYTES * terms


def terms(
    operations: Sequence[Any], sites: Mapping[int, int], strings: ObservableStrings, reads: int
) -> float:
    """About how many terms there are. Stim samples errors, and counts the reads that they flip."""
    actions = (each.action for each in operations if type(each) is PlacedAction)
    errors = sum(len(each.paulis) - 1 for each in actions if type(each) is PauliMixture)
    if errors * reads < _FEW_TERMS:
        return 0.0
    chance, lines = _ERRORS_PER_FRAME / errors, []
    for operation in stoppable(operations):
        match operation:
            case PlacedAction(qubits, Clifford(template=template)):
                lines.append(template.format(*[sites[qubit] for qubit in qubits]))
            case PlacedAction(qubits, PauliMixture(paulis=paulis)):
                each = chance * (len(paulis) - 1) / len(qubits)
                lines += [f"DEPOLARIZE1({each}) {sites[qubit]}" for qubit in qubits]
            case PlacedRotation(qubits, (letters, _)):
                lines.append(f"MPP {product(zip(map(sites.get, qubits), letters, strict=True))}")
            case ops.Measure(qubit) | ops.Reset(qubit):
                lines.append(f"M{'R' * (type(operation) is ops.Reset)} {sites[qubit]}")
            case Snapshot():
                lines += [f"MPP {product(each)}" for each in strings.letters if each]
    frames = stim.FlipSimulator(batch_size=_FRAMES, disable_stabilizer_randomization=True, seed=0)
    frames.do(stim.Circuit("\n".join(lines)))
    flips = np.bitwise_count(frames.get_measurement_flips(bit_packed=True)).sum()
    return float(flips) / (_FRAMES * chance)
