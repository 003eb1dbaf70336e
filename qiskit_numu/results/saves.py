"""The values of save instructions: found from one state, and collected over trajectories.

Each kind of state has a `SaveEvaluator`. A `SaveCollector` sums or lists the values that it gives,
and returns them in the shapes that Aer does.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from qiskit.quantum_info import Clifford, DensityMatrix, StabilizerState, Statevector
from qiskit.result import ProbDistribution

from qiskit_numu.frontend.operations import LoweredCircuit, Noise, Reset
from qiskit_numu.frontend.saves import RecordRequest, SaveRequest, per_shot_save, requests_of
from qiskit_numu.results.sums import Total

_FORMAT = 1
UNLIKELY = 1e-14  # outcomes less likely than this in one trajectory are left out of a dictionary
ENTRY_BYTES = 150  # the memory of one entry of such a dictionary
# A save's label, and the clbits that it is conditional on ("" if it is not).
_Key = tuple[str, str]
# An array, a dictionary of probabilities, or a list of arrays, such as the tensors of an MPS.
Value = np.ndarray | dict[int, float] | list[np.ndarray]


class SaveEvaluator(ABC):
    """Evaluates saves on one state.

    For each `SaveRequest.kind` that it can give, other than expectation values, a subclass has a
    method of that name, which takes the request. Other kinds are refused before a run starts.
    """

    def evaluate(self, request: SaveRequest) -> Value:
        """The value of a save. One that can be averaged is real, and linear in the state."""
        if request.kind.startswith("expectation_value"):
            values = self.pauli_values([term[0] for term in request.terms], request.qubits)
            coefficients = np.array([term[1:] for term in request.terms]).reshape(-1, 2)
            return values @ coefficients  # ⟨O⟩ and ⟨O²⟩
        value = getattr(self, request.kind)(request)
        if request.kind == "density_matrix":
            return np.ascontiguousarray(value).view(float)
        return value

    def region_entropy(self, request: RecordRequest) -> np.ndarray:
        """The von Neumann entropy of each region, in bits."""
        spectra = (self.region_weights(region) for region in request.regions)
        return np.array([scipy.special.entr(each.clip(0, 1)).sum() for each in spectra]) / np.log(2)

    def region_weights(self, qubits: tuple[int, ...]) -> np.ndarray:
        """The eigenvalues of the reduced state of some qubits."""
        request = SaveRequest("", "density_matrix", "single", False, qubits)
        return np.linalg.eigvalsh(self.density_matrix(request))

    @abstractmethod
    def density_matrix(self, request: SaveRequest) -> np.ndarray:
        """The reduced state of a save's qubits."""

    @abstractmethod
    def pauli_values(self, labels: Sequence[str], qubits: tuple[int, ...]) -> np.ndarray:
        """The expectation values of Pauli strings, whose letter k acts on `qubits[k]`."""


class Visit(NamedTuple):
    """Some trajectories that reach a save in one state.

    Attributes:
        trajectories: their numbers within the experiment.
        clbits: their clbits so far, with clbit i as bit i.
        probability: that of this branch if the program follows all branches, else None. Such a
            program also visits branches that no trajectory took.
    """

    trajectories: np.ndarray
    clbits: int
    probability: float | None


class _Saved(NamedTuple):
    trajectories: np.ndarray
    value: Value


class SaveCollector:
    """The saves of some trajectories. How these were batched changes no bit of the result."""

    def __init__(self) -> None:
        self._totals: dict[_Key, Total] = {}
        self._lists: dict[_Key, list[_Saved]] = {}
        self._last: dict[_Key, _Saved] = {}
        self.listed_bytes = 0  # of the values that `add` has listed

    @property
    def nbytes(self) -> int:
        """About the memory that is held."""
        listed = [*self._last.values(), *(r for each in self._lists.values() for r in each)]
        return sum(r.trajectories.nbytes + _nbytes(r.value) for r in listed) + sum(
            _nbytes(list(total.limbs.values())) + _nbytes(total.entries)
            for total in self._totals.values()
        )

    def add(self, request: SaveRequest, visit: Visit, evaluate: Callable[[], Value]) -> None:
        """Add one visit's value. `evaluate` is called only if that value is needed."""
        key = request.label, hex(visit.clbits) if request.conditional else ""
        numbers = np.array(visit.trajectories, dtype=np.int64)
        if request.mode in ("average", "accum"):
            if visit.probability or (visit.probability is None and len(numbers)):
                value: Any = evaluate()
                self._totals.setdefault(key, Total()).add(value, len(numbers), visit.probability)
        elif len(numbers) and request.mode == "list":
            self._lists.setdefault(key, []).append(_Saved(numbers, listed := evaluate()))
            self.listed_bytes += numbers.nbytes + _nbytes(listed)
        elif len(numbers) and self._is_latest(key, int(numbers.max())):
            self._last[key] = _Saved(numbers.max(keepdims=True), evaluate())

    def merge(self, other: "SaveCollector") -> None:
        """Add the saves of other trajectories."""
        for key, total in other._totals.items():
            self._totals.setdefault(key, Total()).merge(total)
        for key, listed in other._lists.items():
            self._lists.setdefault(key, []).extend(listed)
        for key, saved in other._last.items():
            if self._is_latest(key, saved.trajectories[0]):
                self._last[key] = saved

    def finish(self, requests: Iterable[SaveRequest]) -> dict[str, Any]:
        """The result's data by label. A save that no trajectory reached has no entry."""
        data: dict[str, Any] = {}
        by_label = {request.label: request for request in requests}
        keys = [*self._totals, *self._lists, *self._last]
        keys = [key for key in keys if type(by_label[key[0]]) is not RecordRequest]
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
            "lists": [[key, put(listed)] for key, listed in self._lists.items()],
            "last": [[key, put(saved)] for key, saved in self._last.items()],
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
        for key, listed in index["lists"]:
            collector._lists[tuple(key)] = [_Saved(*saved) for saved in get(listed)]
        for key, saved in index["last"]:
            collector._last[tuple(key)] = _Saved(*get(saved))
        return collector

    def _is_latest(self, key: _Key, trajectory: int) -> bool:
        return key not in self._last or trajectory >= self._last[key].trajectories[0]

    def _result(self, request: SaveRequest, key: _Key) -> Any:
        if key in self._last:
            return _present(request, self._last[key].value)
        if key in self._totals:
            total = self._totals[key]
            return _present(request, total.mean(), total.count if request.mode == "accum" else 1)
        return [_present(request, value) for value in self.listed(*key)]

    def listed(self, label: str, clbits: str = "") -> list[Any]:
        """A save's value in each trajectory, in order. Those that shared a state share one."""
        listed = self._lists[label, clbits]
        sources = np.repeat(range(len(listed)), [len(r.trajectories) for r in listed])
        order = np.argsort(np.concatenate([r.trajectories for r in listed]), kind="stable")
        return [listed[source].value for source in sources[order]]


def refusal_of_saves(circuit: LoweredCircuit, method: str, instead: str) -> str | None:
    """Why a method that holds a density operator cannot give a circuit's saves, if it cannot."""
    for request in requests_of(circuit):
        if request.needs_pure_state:
            return (
                f"save_{request.kind} ('{request.label}') needs a pure state, and "
                f"method={method!r} holds a mixed one. Use save_density_matrix or "
                f"save_probabilities, or method={instead!r}."
            )
    return None


def mixed_state_warnings(circuit: LoweredCircuit) -> dict[str, str]:
    """For a method that holds a density operator: a warning if a save wants each shot's state."""
    request = per_shot_save(circuit)
    if request is None or {Noise, Reset}.isdisjoint(map(type, circuit.body)):
        return {}
    return {
        "pershot": f"save_{request.kind} ('{request.label}') has pershot=True, but this method "
        "holds a mixed state, so each shot is given the mean over the noise and resets. For each "
        "shot's own value, use method='automatic'."
    }


def _nbytes(value: Value | dict[int, int]) -> int:
    if isinstance(value, dict):
        return ENTRY_BYTES * len(value)
    return sum(array.nbytes for array in value) if isinstance(value, list) else value.nbytes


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
    if request.is_tableau:
        gate = Clifford(value, validate=False)
        return gate if kind == "clifford" else StabilizerState(gate, validate=False)
    value = value * scale
    if kind == "density_matrix":
        return DensityMatrix(value.view(complex))
    return Statevector(value) if kind == "statevector" else value
