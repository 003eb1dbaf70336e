"""Reads Aer's save and set instructions, without importing Aer."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.circuit import Instruction
from qiskit.quantum_info import DensityMatrix

from qiskit_numu.frontend import limits
from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.states import tensors_of
from qiskit_numu.frontend.writer import OperationWriter
from qiskit_numu.linalg import matrix_products
from qiskit_numu.noise.aer import save_subtype
from qiskit_numu.noise.tables import is_namesake

_KINDS = {
    "save_expval": "expectation_value",
    "save_expval_var": "expectation_value_variance",
    "save_probabilities": "probabilities",
    "save_probabilities_dict": "probabilities_dict",
    "save_density_matrix": "density_matrix",
    "save_amplitudes_sq": "amplitudes_squared",
    "save_amplitudes": "amplitudes",
    "save_statevector": "statevector",
    "save_matrix_product_state": "matrix_product_state",
    "save_state": "matrix_product_state",
    "save_stabilizer": "stabilizer",
    "save_clifford": "clifford",
    "save_unitary": "unitary",
    "save_superop": "superop",
}
_PURE_KINDS = ("amplitudes", "statevector", "matrix_product_state")
_TABLEAU_KINDS, _PROCESS_KINDS = ("stabilizer", "clifford"), ("unitary", "superop")
_WHOLE_KINDS = (*_PURE_KINDS, *_TABLEAU_KINDS, *_PROCESS_KINDS, "amplitudes_squared")
_SETS = ("set_matrix_product_state", "set_statevector", "set_density_matrix", "set_stabilizer")
_OTHER_SETS = ("set_superop", "set_unitary")
INSTRUCTIONS = (*_KINDS, *_SETS, *_OTHER_SETS)  # the last are known only to be refused briefly
# By mode, the memory that a save takes, in sizes of one value: the value, a transposed copy, and
# for a running sum the integers of `results.sums`.
_WORKING_COPIES = {"single": 3, "list": 3, "average": 10, "accum": 10}


@dataclass(frozen=True)
class SaveRequest:
    """What one save instruction asks for.

    Attributes:
        label: its key in the result's data.
        kind: the name of Aer's circuit method, without "save_".
        mode: "average", "accum" (unnormalized), "list" (per shot) or "single" (the last shot).
        conditional: whether each value of the clbits gets an entry of its own.
        qubits: the qubits that it reads, the least significant first.
        terms: Pauli strings, whose letter k acts on `qubits[k]`, with their coefficients in an
            operator and in its square.
        indices: the basis states whose amplitudes are wanted.
    """

    label: str
    kind: str
    mode: str
    conditional: bool
    qubits: tuple[int, ...]
    terms: tuple[tuple[str, float, float], ...] = ()
    indices: tuple[int, ...] = ()

    @property
    def value_bytes(self) -> int:
        """The size of one value; a lower bound where that depends on the state."""
        width = len(self.qubits)
        sizes = {
            "probabilities": 8 << width,
            "density_matrix": 16 << 2 * width,
            "statevector": 16 << width,
            "matrix_product_state": 400 * width,
            "stabilizer": 4 * width * (width + 1),
            "clifford": 4 * width * (width + 1),
            "unitary": 16 << 2 * width,
            "superop": 16 << 4 * width,
        }
        return sizes.get(self.kind, 16 * max(1, len(self.indices)))

    def nbytes(self, shots: int) -> int:
        """About the memory that the save takes over a run of so many trajectories."""
        kept = shots * (self.value_bytes + 8) if self.mode == "list" else 0
        return _WORKING_COPIES[self.mode] * self.value_bytes + kept

    @property
    def needs_pure_state(self) -> bool:
        """Whether a density operator cannot give the value."""
        return self.kind in _PURE_KINDS

    @property
    def is_tableau(self) -> bool:
        """Whether only the method "stabilizer" can give the value."""
        return self.kind in _TABLEAU_KINDS

    @property
    def is_process(self) -> bool:
        """Whether the value is the unitary or superoperator of the operations before the save."""
        return self.kind in _PROCESS_KINDS

    def too_large(self, nbytes: int, limit: str) -> ValueError:
        """The refusal of a save that needs so much memory."""
        size = f"{nbytes >> 20:,} MB" if nbytes < 2**60 else f"2^{nbytes.bit_length() - 1} bytes"
        return ValueError(
            f"save_{self.kind} ('{self.label}') on {len(self.qubits)} qubits needs {size} of "
            f"memory, which is more than {limit}. Save fewer qubits or shots, or use "
            "save_amplitudes, save_probabilities_dict or save_matrix_product_state."
        )


@dataclass(frozen=True)
class RecordRequest(SaveRequest):
    """A save that the option `record` or `regions` makes. Its kind is a field of `Trajectories`."""

    regions: tuple[tuple[int, ...], ...] = ()


def with_records(
    circuit: ops.LoweredCircuit, kinds: Collection[str], regions: tuple, by_layer: bool
) -> ops.LoweredCircuit:
    """The circuit with saves of spectra and regions at each snapshot, and of its final state."""
    snapshots, qubits = itertools.count(), tuple(range(circuit.num_qubits))

    def saves(*possible: str) -> Iterator[ops.Operation]:
        snapshot = next(snapshots)
        for kind in filter(kinds.__contains__, possible):
            label = f"\0{kind} {snapshot}"  # no user's label is like this
            yield ops.Inspect(RecordRequest(label, kind, "list", False, qubits, regions=regions))

    body: list[ops.Operation] = []
    for operation in circuit.body:
        body.append(operation)
        if by_layer and type(operation) is ops.LayerEnd:
            body += saves("region_entropy", "spectra")
    return replace(circuit, body=[*body, *saves("region_entropy", "spectra", "states")])


def requests_of(circuit: ops.LoweredCircuit) -> tuple[SaveRequest, ...]:
    """What a circuit's saves ask for, each once."""
    by_label = {op.request.label: op.request for op in circuit.body if type(op) is ops.Inspect}
    return tuple(by_label.values())


def per_shot_save(circuit: ops.LoweredCircuit) -> SaveRequest | None:
    """A save that lists a value of each shot's own state, if the circuit has one."""
    saves = (each for each in requests_of(circuit) if type(each) is SaveRequest)
    return next((each for each in saves if each.mode == "list" and not each.is_process), None)


def without_processes(circuit: ops.LoweredCircuit) -> ops.LoweredCircuit:
    """The circuit without its saves of unitaries and superoperators, which need no method."""
    if not any(request.is_process for request in requests_of(circuit)):
        return circuit
    body = [op for op in circuit.body if not (type(op) is ops.Inspect and op.request.is_process)]
    return replace(circuit, body=body)


def is_save(instruction: Any) -> bool:
    """Whether an instruction is one of Aer's save or set instructions, and no gate of that name."""
    name = instruction.name
    if name in _KINDS or name in _SETS or name in _OTHER_SETS:
        return not is_namesake(instruction)
    return name.startswith("save_") and getattr(instruction, "_directive", False)


class SaveReader:
    """Writes the saves of one circuit."""

    def __init__(self, writer: OperationWriter) -> None:
        self._writer = writer
        self._requests: dict[str, SaveRequest] = {}

    def read(self, instruction: Any, qubits: tuple[int, ...], is_nested: bool) -> None:
        """One instruction. A nested one may repeat an equal save, as in an unrolled loop."""
        if instruction.name in _SETS:
            self._need_all(instruction, qubits)
            self._writer.save(ops.SetState(_read_state(instruction, len(qubits))))
            return
        request = self._request(instruction, qubits)
        if request.value_bytes > limits.MAX_SAVE_BYTES:
            limit = f"the limit of {limits.MAX_SAVE_BYTES >> 20:,} MB"
            raise request.too_large(request.value_bytes, limit)
        if request.is_process:
            self._check_process(request)
        first = self._requests.setdefault(request.label, request)
        if first is not request and not (is_nested and first == request):
            raise ValueError(
                f"Two save instructions have the label '{request.label}'. Give each its own."
            )
        self._writer.phase_matters |= request.needs_pure_state or request.kind == "unitary"
        self._writer.save(ops.Inspect(first))

    def _request(self, instruction: Any, qubits: tuple[int, ...]) -> SaveRequest:
        kind = _KINDS.get(instruction.name)
        if kind is None:
            supported = sorted({f"save_{kind}" for kind in _KINDS.values()} | set(_SETS))
            raise ValueError(
                f"The instruction '{instruction.name}' cannot be simulated here. "
                f"These can: {', '.join(supported)}."
            )
        if type(instruction) is Instruction:
            raise ValueError(
                f"'{instruction.name}' has lost its options, as a save does when it is stored with "
                "QPY. Add the save to the circuit after loading it."
            )
        subtype = save_subtype(instruction)
        mode = subtype.removeprefix("c_")
        if mode not in _WORKING_COPIES:
            raise ValueError(f"'{instruction.name}' has the unknown mode '{subtype}'.")
        label = kind if instruction.label in (None, "_method_") else instruction.label
        if kind in _WHOLE_KINDS:
            self._need_all(instruction, qubits)
            qubits = tuple(range(len(qubits)))
        terms = _read_terms(instruction) if kind.startswith("expectation") else ()
        indices = tuple(map(int, instruction.params)) if kind.startswith("amplitudes") else ()
        if any(index < 0 or index >> len(qubits) for index in indices):
            raise ValueError(f"'{label}' asks for a basis state outside 0 to 2^{len(qubits)} − 1.")
        return SaveRequest(label, kind, mode, mode != subtype, qubits, terms, indices)

    def _check_process(self, request: SaveRequest) -> None:
        allowed = {ops.Gate, ops.ProductSum, ops.LayerEnd, ops.Inspect}
        allowed |= {ops.Noise, ops.Reset} if request.kind == "superop" else set()
        if self._writer.dynamic or not allowed.issuperset(map(type, self._writer.operations)):
            raise ValueError(
                f"save_{request.kind} ('{request.label}') must come before any measurement, "
                "control flow or set state. For noise and resets, use save_superop."
            )

    def _need_all(self, instruction: Any, qubits: tuple[int, ...]) -> None:
        if len(qubits) != self._writer.num_qubits:
            raise ValueError(
                f"'{instruction.name}' must act on all {self._writer.num_qubits} qubits of the "
                f"circuit, not on {len(qubits)}. For a subset, use save_density_matrix."
            )


def _read_terms(instruction: Any) -> tuple[tuple[str, float, float], ...]:
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for label, coefficients in instruction.params:
        totals[label[::-1]] += coefficients
    if not np.isfinite(list(totals.values())).all():
        raise ValueError(
            f"The operator of '{instruction.label}' has a NaN or infinite coefficient."
        )
    return tuple((label, float(a), float(b)) for label, (a, b) in totals.items() if a or b)


def _read_state(instruction: Any, num_qubits: int) -> tuple[np.ndarray, ...]:
    """The normalised tensors of a dense state, or of an MPS in Aer's format."""
    (state,) = instruction.params
    try:
        if instruction.name == "set_density_matrix":
            return tensors_of(DensityMatrix(state, (2,) * num_qubits))
        if instruction.name == "set_statevector":
            tensors = matrix_products.from_statevector(np.asarray(state, dtype=complex))
        else:
            tensors = matrix_products.from_vidal(*state)
        if len(tensors) != num_qubits:
            raise ValueError(f"it has {len(tensors)} sites for {num_qubits} qubits")
        return tuple(matrix_products.right_canonical(tensors)[0])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The state given to '{instruction.name}' is not valid: {error}."
        ) from None
