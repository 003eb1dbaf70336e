"""The sampler primitive."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike

from qiskit_numu.machinery.errors import ErrorModel
from qiskit_numu.machinery.experiment import Experiment
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.experiment_result import summaries
from qiskit_numu.provider.option_checks import MAX_SHOTS, integer
from qiskit_numu.provider.primitives import BackendPrimitive, PubJob
from qiskit_numu.provider.sources import read_pub_values
from qiskit_numu.results.outcome import Outcome

_check_shots = integer(1, MAX_SHOTS)


class NumuSampler(BackendPrimitive, BaseSamplerV2):
    """Samples the classical registers of circuits, as Qiskit's `SamplerV2` interface asks.

    The method is `"automatic"`, unless `method`, `trajectories`, `max_bond_dimension` or an
    `unraveling` is named. Every binding of a sweep has a random stream of its own. Shots
    are independent, unless `trajectories` is below their number.

    Args:
        backend: gives the noise model and all other options. By default a noiseless one.
        default_shots: for pubs and runs that name no number. By default the backend's `shots`.
        seed: replaces the backend's `seed_simulator`. Each run draws anew from a generator.
        options: backend options for this sampler alone. It may hold `default_shots` too.
    """

    def __init__(
        self,
        backend: NumuBackend | None = None,
        *,
        default_shots: int | None = None,
        seed: int | np.random.Generator | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        options = dict(options or {})
        nested = options.pop("default_shots", None)
        super().__init__(backend, seed, options)
        if (shots := nested if default_shots is None else default_shots) is not None:
            self.default_shots = shots

    @property
    def default_shots(self) -> int:
        """The shots of a pub when neither it nor `run` names a number."""
        return self._overrides.get("shots") or self.backend.options.shots

    @default_shots.setter
    def default_shots(self, shots: int) -> None:
        self._overrides["shots"] = _check_shots("default_shots", shots)

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PubJob:
        """Start to sample each pub: a circuit, or `(circuit, parameter values, shots)`."""
        options = self._run_options() | {"memory": True}
        shots = self.default_shots if shots is None else _check_shots("shots", shots)
        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        if not all(pub.circuit.cregs for pub in coerced):
            message = "A circuit has no classical register, so its result is empty. Measure it."
            warnings.warn(message, stacklevel=2)
        readers = [_SamplerReader(pub) for pub in coerced]
        tables, experiments = read_pub_values(coerced), []
        noisy = self.backend._with_noise([pub.circuit for pub in coerced], options)
        for pub, circuit, table, reader in zip(coerced, noisy, tables, readers, strict=True):
            count = _check_shots("shots", pub.shots)
            numbers = {"shots": count, "trajectories": min(count, options["trajectories"] or count)}
            reader.experiments = [replace(circuit.bind(point), **numbers) for point in table]
            experiments += reader.experiments
        return self._start(experiments, readers, options)


class _SamplerReader:
    """Remembers what a pub's result needs of its circuit, which the user may change later."""

    def __init__(self, pub: SamplerPub) -> None:
        circuit, self.experiments = pub.circuit, list[Experiment]()
        self._shape, self._size, self._shots = pub.shape, pub.size, int(pub.shots)
        self._metadata = copy.copy(circuit.metadata)
        place = {bit: index for index, bit in enumerate(circuit.clbits)}
        self._registers = {each.name: [place[bit] for bit in each] for each in circuit.cregs}
        try:
            DataBin(**dict.fromkeys(self._registers), shape=())
        except (TypeError, ValueError):
            raise ValueError(
                f"One of the classical registers {list(self._registers)} has a name that Qiskit's "
                "DataBin reserves, such as 'shape', 'size', 'keys' or 'values'. Rename it."
            ) from None

    def __call__(self, outcomes: Iterator[Outcome]) -> SamplerPubResult:
        own = list(islice(outcomes, self._size))
        arrays = {name: self._bit_array(own, clbits) for name, clbits in self._registers.items()}
        errors = map(ErrorModel.counts_error, map(ErrorModel, self.experiments), own)
        rows = [summaries(each, None, error)[0] for each, error in zip(own, errors, strict=True)]
        metadata = {"shots": self._shots, "circuit_metadata": self._metadata}
        metadata["simulator_metadata"] = rows
        return SamplerPubResult(DataBin(**arrays, shape=self._shape), metadata=metadata)

    def _bit_array(self, outcomes: list[Outcome], clbits: list[int]) -> BitArray:
        width = (len(clbits) + 7) // 8
        packed = np.zeros((self._size, self._shots, width), dtype=np.uint8)
        for rows, outcome in zip(packed, outcomes, strict=True):
            if (bits := outcome.record("bits")) is not None and clbits:
                rows[:, ::-1] = _select(bits, clbits)  # a BitArray is big-endian
        return BitArray(packed.reshape(*self._shape, self._shots, width), len(clbits))


def _select(bits: np.ndarray, clbits: list[int]) -> np.ndarray:
    """Return some of the bits of each row, both rows being packed and little-endian."""
    unpacked = np.unpackbits(bits, axis=1, bitorder="little")
    return np.packbits(unpacked[:, clbits], axis=1, bitorder="little")
