"""Converts whatever users give as a channel into checked forms for the methods."""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import quantum_info
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.quantum_info import PTM, Chi, Choi, Kraus, Stinespring, SuperOp

from qiskit_numu.noise import aer, checks, factors
from qiskit_numu.noise.device import GateError, gate_factors
from qiskit_numu.noise.forms import KrausChannel, Placed
from qiskit_numu.noise.operators import as_matrix, from_choi, kraus_operators, pauli_letters
from qiskit_numu.noise.tables import is_namesake

_LINDBLAD_MAP: Any = getattr(quantum_info, "PauliLindbladMap", ())  # new in Qiskit 2.1

# By id() of a living Aer error: a weak reference to it, a summary of its content, and its parts.
_CONVERTED: dict[int, tuple[weakref.ref, tuple, tuple[Placed, ...]]] = {}


def sized_channels(channel: Any) -> tuple[tuple[Placed, ...], int]:
    """Return a channel's checked parts, to be applied in order, and its number of qubits.

    It may be a `quantum_info` channel or operator, a list of matrices, an Aer error, or an
    instruction or circuit of gates, resets and channels. The identity has no parts.
    """
    if isinstance(channel, GateError):
        return gate_factors(channel), channel.num_qubits
    if aer.is_instance(channel, "QuantumError"):
        summary = (*channel.probabilities, *map(id, channel.circuits))
        return _cached(channel, summary, _from_quantum_error), channel.num_qubits
    if aer.is_instance(channel, "PauliError"):
        summary = _pauli_summary(channel.paulis, channel.probabilities)
        return _cached(channel, summary, _from_paulis), channel.num_qubits
    if aer.is_instance(channel, "PauliLindbladError"):
        summary = _pauli_summary(channel.generators, channel.rates)
        return _cached(channel, summary, _from_generators), channel.num_qubits
    if isinstance(channel, _LINDBLAD_MAP):
        return tuple(_from_lindblad_map(channel)), channel.num_qubits
    if isinstance(channel, Instruction | QuantumCircuit):
        return _from_circuit(channel), channel.num_qubits
    operators = checks.check_matrices(_operators(channel), "Kraus operators")
    return _from_array(operators), checks.qubits_of(operators.shape[1])


def instruction_channels(instruction: Any) -> tuple[Placed, ...] | None:
    """Return the parts of a channel instruction, or None for any other.

    Equal instructions give the same channel objects.
    """
    if instruction.name not in ("kraus", "superop", "quantum_channel") or is_namesake(instruction):
        return None
    if instruction.name == "kraus":
        return _from_kraus_instruction(instruction)
    if instruction.name == "superop":
        return sized_channels(SuperOp(instruction.params[0]))[0]
    if (error := aer.instruction_error(instruction)) is not None:
        return sized_channels(error)[0]
    if instruction.definition is None:
        raise ValueError("A quantum_channel instruction has lost its error: append it again.")
    return _from_circuit(instruction.definition)


def instruction_readout(instruction: Any) -> np.ndarray | None:
    """Return probabilities[true, recorded] of a `roerror` instruction, or None for any other."""
    if instruction.name != "roerror" or is_namesake(instruction):
        return None
    matrix, width = checks.check_readout(instruction.params), instruction.num_clbits
    if len(matrix) != 2**width:
        raise ValueError(f"A readout matrix of shape {matrix.shape} cannot act on {width} bit(s).")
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


def _cached(
    error: Any, summary: tuple, convert: Callable[[Any], list[Placed]]
) -> tuple[Placed, ...]:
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


def _from_quantum_error(error: Any) -> list[Placed]:
    return factors.mixture_factors(error.circuits, error.probabilities, instruction_channels)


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


def _from_circuit(circuit: Instruction | QuantumCircuit) -> tuple[Placed, ...]:
    if isinstance(alone := circuit, Instruction):
        if (parts := instruction_channels(alone)) is not None:
            return parts
        circuit = QuantumCircuit(alone.num_qubits, alone.num_clbits)
        circuit.append(alone, circuit.qubits, circuit.clbits)
    return tuple(factors.mixture_factors([circuit], [1.0], instruction_channels))


def _from_kraus_instruction(instruction: Any) -> tuple[Placed, ...]:
    operators = checks.regular_array(instruction.params, "Kraus operators")
    if operators.shape[1:] != (2**instruction.num_qubits,) * 2:
        raise ValueError(
            f"Kraus operators of shape {operators.shape[1:]} cannot act on "
            f"{instruction.num_qubits} qubit(s)."
        )
    return _from_array(operators)  # which checks the entries, once for equal operators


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


class _Factored(tuple[Placed, ...]):
    """Factors whose outcomes are not numbered as the user's operators, which `whole` keeps."""

    whole: tuple[Placed, ...]


def _from_bytes(data: bytes, shape: tuple[int, ...]) -> tuple[Placed, ...]:
    operators = checks.check_kraus(np.frombuffer(data, dtype=complex).reshape(shape))
    qubits = tuple(range(checks.qubits_of(shape[-1])))
    parts = _Factored(factors.kraus_factors(operators, qubits))
    if not parts or (parts[0].qubits == qubits and len(kraus_operators(parts[0][0])) == shape[0]):
        return tuple(parts)
    parts.whole = (Placed(KrausChannel(operators), qubits),)
    return parts


# Equal operators are converted once. The key is their bytes, so few large sets are remembered.
_from_small = lru_cache(maxsize=2048)(_from_bytes)
_from_large = lru_cache(maxsize=4)(_from_bytes)
