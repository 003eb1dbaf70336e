"""Converts whatever users give as a channel into checked forms for the methods."""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import quantum_info
from qiskit.circuit import Gate, Instruction, QuantumCircuit
from qiskit.quantum_info import PTM, Chi, Choi, Kraus, Stinespring, SuperOp

from qiskit_numu.noise import aer, checks, factors
from qiskit_numu.noise.branches import mixture_factors
from qiskit_numu.noise.forms import Placed
from qiskit_numu.noise.operators import as_matrix, from_choi, pauli_letters

_HAS_LINDBLAD_MAP = hasattr(quantum_info, "PauliLindbladMap")  # new in Qiskit 2.1

# By id() of a living Aer error: a weak reference to it, a summary of its content, and its parts.
_CONVERTED: dict[int, tuple[weakref.ref, tuple, tuple[Placed, ...]]] = {}


def to_channels(channel: Any) -> tuple[Placed, ...]:
    """Return the checked parts of a channel, to be applied in order; the identity has none.

    Args:
        channel: a `quantum_info` channel or operator, a list of matrices, an Aer error, or an
            instruction or circuit of gates, resets and channels.

    Raises:
        TypeError: if it is none of these.
        ValueError: if it is not a physical channel on qubits, or is too large.
    """
    return sized_channels(channel)[0]


def sized_channels(channel: Any) -> tuple[tuple[Placed, ...], int]:
    """Return what `to_channels` does, and the channel's number of qubits."""
    if aer.is_instance(channel, "QuantumError"):
        summary = (*channel.probabilities, *map(id, channel.circuits))
        return _once(channel, summary, _from_circuits), channel.num_qubits
    if aer.is_instance(channel, "PauliError"):
        summary = _pauli_summary(channel.paulis, channel.probabilities)
        return _once(channel, summary, _from_paulis), channel.num_qubits
    if aer.is_instance(channel, "PauliLindbladError"):
        summary = _pauli_summary(channel.generators, channel.rates)
        return _once(channel, summary, _from_generators), channel.num_qubits
    if _HAS_LINDBLAD_MAP and isinstance(channel, quantum_info.PauliLindbladMap):
        return tuple(_from_lindblad_map(channel)), channel.num_qubits
    if isinstance(channel, Instruction | QuantumCircuit):
        return _from_program(channel), channel.num_qubits
    operators = checks.check_matrices(_operators(channel), "Kraus operators")
    return _from_array(operators), checks.qubits_of(operators.shape[1])


def instruction_channels(operation: Any) -> tuple[Placed, ...] | None:
    """Return the parts of a channel instruction, or None if the operation is something else.

    Equal instructions give the same channel objects.
    """
    name = operation.name
    if name == "kraus" and not _is_namesake(operation):
        return _from_kraus_instruction(operation)
    if name == "quantum_channel":
        error = aer.instruction_error(operation)
        if error is not None:
            return to_channels(error)
        if operation.definition is None:
            raise ValueError("A quantum_channel instruction has lost its error: append it again.")
        return _from_program(operation.definition)
    if name == "superop" and not _is_namesake(operation):
        return to_channels(SuperOp(operation.params[0]))
    return None


def _is_namesake(operation: Any) -> bool:
    """Whether this is a user's gate or subcircuit that happens to have a channel's name."""
    return isinstance(operation, Gate) or operation.definition is not None


def instruction_readout(operation: Any) -> np.ndarray | None:
    """Return probabilities[true, recorded] of a `roerror` instruction, or None for any other."""
    if operation.name != "roerror":
        return None
    matrix = checks.check_readout(operation.params)
    if len(matrix) != 2**operation.num_clbits:
        raise ValueError(
            f"A readout matrix of shape {matrix.shape} cannot act on {operation.num_clbits} bit(s)."
        )
    return matrix


def to_readout(error: Any) -> np.ndarray:
    """Return checked probabilities[true, recorded] from a matrix or Aer's `ReadoutError`."""
    if aer.is_instance(error, "ReadoutError"):
        given = np.asarray(error.probabilities, dtype=float)
        return _readout_from_bytes(given.tobytes(), given.shape)
    return checks.check_readout(error)


@lru_cache(maxsize=2048)
def _readout_from_bytes(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    return checks.check_readout(np.frombuffer(data).reshape(shape))


def _once(error: Any, summary: tuple, convert: Callable[[Any], list[Placed]]) -> tuple[Placed, ...]:
    """Convert an Aer error, unless that was done before and its content is still the same."""
    key = id(error)
    known = _CONVERTED.get(key)
    if known is None or known[0]() is not error or known[1] != summary:
        forget = _CONVERTED.pop
        known = weakref.ref(error, lambda _: forget(key, None)), summary, tuple(convert(error))
        _CONVERTED[key] = known
    return known[2]


def _pauli_summary(paulis: Any, weights: np.ndarray) -> tuple:
    return paulis.x.tobytes(), paulis.z.tobytes(), weights.tobytes()


def _from_circuits(error: Any) -> list[Placed]:
    return mixture_factors(error.circuits, error.probabilities, instruction_channels)


def _from_paulis(error: Any) -> list[Placed]:
    weights = checks.check_distribution(error.probabilities, "A PauliError's probabilities")
    letters = pauli_letters(error.paulis.x, error.paulis.z)
    return factors.pauli_factors(weights, letters, range(error.num_qubits))


def _from_generators(error: Any) -> list[Placed]:
    letters = pauli_letters(error.generators.x, error.generators.z)
    return factors.generator_factors(error.rates, letters)


def _from_lindblad_map(channel: Any) -> list[Placed]:
    terms = channel.to_sparse_list()
    letters = np.zeros((len(terms), channel.num_qubits), dtype=np.uint8)
    for string, (label, qubits, _) in zip(letters, terms, strict=True):
        string[list(qubits)] = ["IXYZ".index(letter) for letter in label]
    return factors.generator_factors(np.array([rate for *_, rate in terms]), letters)


def _from_program(program: Instruction | QuantumCircuit) -> tuple[Placed, ...]:
    if isinstance(program, QuantumCircuit):
        return tuple(mixture_factors([program], [1.0], instruction_channels))
    parts = instruction_channels(program)
    if parts is not None:
        return parts
    circuit = QuantumCircuit(program.num_qubits, program.num_clbits)
    circuit.append(program, circuit.qubits, circuit.clbits)
    return _from_program(circuit)


def _from_kraus_instruction(operation: Any) -> tuple[Placed, ...]:
    try:
        operators = np.array(operation.params, dtype=complex)
    except (TypeError, ValueError):
        operators = checks.check_matrices(operation.params, "Kraus operators")
    if operators.shape[1:] != (2**operation.num_qubits,) * 2:
        raise ValueError(
            f"Kraus operators of shape {operators.shape[1:]} cannot act on "
            f"{operation.num_qubits} qubit(s)."
        )
    return _from_array(operators)


def _operators(channel: Any) -> Any:
    """Return the unchecked Kraus operators of a dense channel."""
    if isinstance(channel, Kraus | Stinespring | SuperOp | Choi | Chi | PTM):
        if channel.num_qubits is None:
            raise ValueError(
                "A channel must map qubits to the same qubits, with operators of shape (2^n, 2^n); "
                f"this one has the dimensions {channel.input_dims()} → {channel.output_dims()}."
            )
        if isinstance(channel, Kraus | Stinespring):
            operators = Kraus(channel).data
            if not isinstance(operators, tuple):  # a tuple holds unequal left and right operators
                return operators
            checks.check_matrices(operators[0], "Kraus operators")
        checks.check_dense(4**channel.num_qubits, channel.num_qubits)
        return from_choi(Choi(channel).data)
    if isinstance(channel, list | tuple | np.ndarray):
        return channel if isinstance(channel, np.ndarray) else [as_matrix(op) for op in channel]
    if aer.is_instance(channel, "ReadoutError"):
        raise TypeError("A ReadoutError is not a quantum channel: pass it to add_readout_error.")
    if hasattr(channel, "to_operator") or hasattr(channel, "to_matrix"):
        return as_matrix(channel)
    raise TypeError(
        "A channel must be a qiskit.quantum_info channel, a list of Kraus matrices or an Aer "
        f"error, got {type(channel).__name__}."
    )


def _from_array(operators: np.ndarray) -> tuple[Placed, ...]:
    convert = _from_small if operators.nbytes <= 4096 else _from_large
    return convert(operators.tobytes(), operators.shape)


def _from_bytes(data: bytes, shape: tuple[int, ...]) -> tuple[Placed, ...]:
    operators = checks.check_kraus(np.frombuffer(data, dtype=complex).reshape(shape))
    return tuple(factors.kraus_factors(operators, range(checks.qubits_of(shape[-1]))))


_from_small = lru_cache(maxsize=2048)(_from_bytes)
_from_large = lru_cache(maxsize=4)(_from_bytes)
