"""Collects the values of save instructions over trajectories, in the shapes that Aer gives."""

import json
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import DensityMatrix, Statevector
from qiskit.result import ProbDistribution

from qiskit_numu.compiler.saves import SaveRequest
from qiskit_numu.engine import saves_pure
from qiskit_numu.engine.batch import StateView
from qiskit_numu.engine.saves_mixed import Train
from qiskit_numu.execution.saves_sums import Total

_FORMAT = 1
# A save's label, and the clbits that it is conditional on ("" if it is not).
_Key = tuple[str, str]
# An array, a dictionary of probabilities, or the arrays Γ and λ of an MPS in turn.
_Value = np.ndarray | dict[int, float] | list[np.ndarray]


class _Record(NamedTuple):
    trajectories: np.ndarray
    value: _Value


class SaveCollector:
    """The saves of some trajectories. How these were batched changes no bit of the result."""

    def __init__(self) -> None:
        self._totals: dict[_Key, Total] = {}
        self._lists: dict[_Key, list[_Record]] = {}
        self._last: dict[_Key, _Record] = {}

    @property
    def nbytes(self) -> int:
        """About the memory that is held."""
        records = [*self._last.values(), *(r for each in self._lists.values() for r in each)]
        return sum(r.trajectories.nbytes + _nbytes(r.value) for r in records) + sum(
            _nbytes(list(total.limbs.values())) + _nbytes(total.entries)
            for total in self._totals.values()
        )

    def add(self, request: SaveRequest, view: StateView) -> None:
        """Takes the value of one save from the state that some trajectories share."""
        request.check("mpdo" if view.is_density else "trajectory", 0)
        key = request.label, hex(view.clbits) if request.conditional else ""
        numbers = np.array(view.trajectories, dtype=np.int64)
        if request.mode in ("average", "accum"):
            if view.probability or (view.probability is None and len(numbers)):
                value: Any = _evaluate(request, view)
                self._totals.setdefault(key, Total()).add(value, len(numbers), view.probability)
        elif len(numbers) and request.mode == "list":
            self._lists.setdefault(key, []).append(_Record(numbers, _evaluate(request, view)))
        elif len(numbers) and self._is_latest(key, numbers.max()):
            self._last[key] = _Record(numbers.max(keepdims=True), _evaluate(request, view))

    def merge(self, other: "SaveCollector") -> None:
        """Adds the saves of other trajectories."""
        for key, total in other._totals.items():
            self._totals.setdefault(key, Total()).merge(total)
        for key, records in other._lists.items():
            self._lists.setdefault(key, []).extend(records)
        for key, record in other._last.items():
            if self._is_latest(key, record.trajectories[0]):
                self._last[key] = record

    def finish(self, requests: Iterable[SaveRequest]) -> dict[str, Any]:
        """The result's data by label. A save that no trajectory reached has no entry."""
        data: dict[str, Any] = {}
        by_label = {request.label: request for request in requests}
        keys = [*self._totals, *self._lists, *self._last]
        for key in sorted(keys, key=lambda key: (key[0], len(key[1]), key[1])):
            label, clbits = key
            value = self._result(by_label[label], key)
            if clbits:
                data.setdefault(label, {})[clbits] = value
            else:
                data[label] = value
        return data

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays, which can be stored without pickle."""
        arrays: dict[str, np.ndarray] = {}

        def put(value: Any) -> Any:
            if isinstance(value, dict):
                return {hex(key): entry for key, entry in value.items()}
            if isinstance(value, list | tuple):
                return [put(item) for item in value]
            name = f"array{len(arrays)}"
            arrays[name] = value
            return name

        totals = [
            [key, t.count, str(t.weight), list(t.limbs), put([*t.limbs.values()]), put(t.entries)]
            for key, t in self._totals.items()
        ]
        index = {
            "format": _FORMAT,
            "totals": totals,
            "lists": [[key, put(records)] for key, records in self._lists.items()],
            "last": [[key, put(record)] for key, record in self._last.items()],
        }
        return arrays | {"index": np.frombuffer(json.dumps(index).encode(), dtype=np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SaveCollector":
        """The collector that `to_arrays` stored."""
        index = json.loads(arrays["index"].tobytes())
        if index["format"] != _FORMAT:
            raise ValueError(
                f"The stored saves have format {index['format']}, and this version of "
                f"qiskit-numu reads format {_FORMAT}. Upgrade it."
            )

        def get(stored: Any) -> Any:
            if isinstance(stored, dict):
                return {int(key, 16): entry for key, entry in stored.items()}
            return [get(item) for item in stored] if isinstance(stored, list) else arrays[stored]

        collector = cls()
        for key, count, weight, places, names, entries in index["totals"]:
            limbs = dict(zip(places, get(names), strict=True))
            collector._totals[tuple(key)] = Total(count, Fraction(weight), limbs, get(entries))
        for key, records in index["lists"]:
            collector._lists[tuple(key)] = [_Record(*record) for record in get(records)]
        for key, record in index["last"]:
            collector._last[tuple(key)] = _Record(*get(record))
        return collector

    def _is_latest(self, key: _Key, trajectory: int) -> bool:
        return key not in self._last or trajectory >= self._last[key].trajectories[0]

    def _result(self, request: SaveRequest, key: _Key) -> Any:
        if key in self._last:
            return _present(request, self._last[key].value)
        if key in self._totals:
            total = self._totals[key]
            return _present(request, total.mean(), total.count if request.mode == "accum" else 1)
        records = self._lists[key]
        sources = np.repeat(range(len(records)), [len(r.trajectories) for r in records])
        order = np.argsort(np.concatenate([r.trajectories for r in records]), kind="stable")
        return [_present(request, records[source].value) for source in sources[order]]


def _nbytes(value: _Value | dict[int, int]) -> int:
    if isinstance(value, dict):
        return 150 * len(value)
    return sum(array.nbytes for array in value) if isinstance(value, list) else value.nbytes


def _evaluate(request: SaveRequest, view: StateView) -> _Value:
    """One state's value. Those that can be averaged are real and linear in the state."""
    kind, qubits, state = request.kind, request.qubits, (view.tensors, view.qubit_order)
    if kind == "statevector":
        return saves_pure.statevector(*state)
    if kind == "amplitudes":
        return saves_pure.amplitudes(*state, request.indices)
    if kind == "matrix_product_state":
        gammas, lambdas = saves_pure.vidal_form(*state)
        return gammas + lambdas
    if kind == "amplitudes_squared" and not view.is_density:
        return np.abs(saves_pure.amplitudes(*state, request.indices)) ** 2
    train = Train(view)
    if kind == "amplitudes_squared":
        return train.basis_probabilities(request.indices)
    if kind == "probabilities":
        return train.probabilities(qubits)
    if kind == "probabilities_dict":
        return train.outcomes(qubits)
    if kind == "density_matrix":
        return np.ascontiguousarray(train.density_matrix(qubits)).view(float)
    values = train.expectations([term[0] for term in request.terms], qubits)
    return values @ np.array([term[1:] for term in request.terms]).reshape(-1, 2)  # ⟨O⟩, ⟨O²⟩


def _present(request: SaveRequest, value: Any, scale: int = 1) -> Any:
    """A copy of a value, times `scale`, as the type that Aer returns."""
    kind = request.kind
    if kind == "expectation_value":
        return float(value[0] * scale)
    if kind == "expectation_value_variance":
        return np.array([value[0], max(value[1] - value[0] ** 2, 0)]) * scale
    if kind == "probabilities_dict":
        return ProbDistribution({key: value[key] * scale for key in sorted(value)})
    if kind == "matrix_product_state":
        width = len(request.qubits)
        pairs = [(gamma[:, 0].copy(), gamma[:, 1].copy()) for gamma in value[:width]]
        return pairs, [values.copy() for values in value[width:]]
    value = value * scale
    if kind == "density_matrix":
        return DensityMatrix(value.view(complex))
    return Statevector(value) if kind == "statevector" else value
