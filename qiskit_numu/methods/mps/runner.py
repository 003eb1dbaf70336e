"""The Python side of a batch on an MPS or an MPDO.

Kernels cannot allocate. When a bond outgrows a buffer they return GROW, and `Storage` enlarges it.
`MpsRunner` builds the structs that the kernels work on, and loads and saves states for them.
`kernels.canonical` describes how the tensors are laid out.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, cast

import numpy as np

from qiskit_numu.linalg import costs
from qiskit_numu.linalg.matrix_products import spectra, with_idle_sites
from qiskit_numu.linalg.workspace import Workspace, aligned, with_headroom
from qiskit_numu.machinery.interface import Peak
from qiskit_numu.machinery.interpreter.program import Load, Show
from qiskit_numu.machinery.interpreter.runner import Runner
from qiskit_numu.machinery.interpreter.structs import Machine, RunningTotals
from qiskit_numu.methods.mps import saves
from qiskit_numu.methods.mps.adaptive.geo import mix_geo
from qiskit_numu.methods.mps.adaptive.lookahead import mix_lookahead
from qiskit_numu.methods.mps.forecast import saving_work
from qiskit_numu.methods.mps.kernels.canonical import Centre, Mps, Needs, Site
from qiskit_numu.methods.mps.kernels.environments import Environments
from qiskit_numu.methods.mps.kernels.sampling import MpsSampler
from qiskit_numu.methods.mps.kernels.snapshots import MpsObserver, MpsTermRow
from qiskit_numu.methods.mps.kernels.steps import MpsMachine, interpret_mps
from qiskit_numu.results.saves import Value
from qiskit_numu.results.tally import TRUNCATION_FIELDS, Tally

_NO_CAP = 2**40
_FIRST_BLOCK, _FIRST_OTHERS = 1024, 4096  # the elements that the buffers start with
# Below this real bond dimension BLAS threads gain little, and on a busy machine their waiting for
# each other can make a run tens of times slower.
_THREADED_BOND = 192


class Storage:
    """Owns the large buffers, and calls `reserve` with their total bytes before any grows."""

    def __init__(self, machine: MpsMachine, scalar: type, reserve: Callable[[int], None]) -> None:
        self._machine, self._mps, self._scalar = machine, machine.mps, scalar
        self._reserve, room = reserve, _FIRST_OTHERS
        sizes = {"block": _FIRST_BLOCK, "tensors": room + 8 * machine.mps.num_sites}
        sizes |= {"environments": room, "samples": room}
        self._sizes = dict.fromkeys(sizes, 0)
        self._resize(sizes)

    def grow(self) -> None:
        """Give a kernel that returned GROW what it asked for."""
        wanted = {name: getattr(self._mps.needs, name) for name in self._sizes}
        self._resize({k: with_headroom(n) for k, n in wanted.items() if n > self._sizes[k]})

    def _resize(self, changes: dict[str, int]) -> None:
        sizes = self._sizes | changes
        elements = sum(sizes.values()) + sizes["block"]
        itemsize = 16 if self._scalar is complex else 8
        self._reserve(Workspace.bytes_for(sizes["block"], self._scalar) + itemsize * elements)
        for name, size in changes.items():
            getattr(self, f"_resize_{name}")(size)
        self._sizes = sizes

    def _block(self) -> np.ndarray:
        """The block's elements. Python does not see the kernels swap the two buffers."""
        mps = self._mps
        return (mps.spare if mps.swaps % 2 else mps.block)[: mps.centre.size]

    def _resize_block(self, size: int) -> None:
        mps = self._mps
        kept = self._block() if self._sizes["block"] else np.empty(0)
        mps.space.resize(size, self._scalar)
        both = aligned(2 * mps.space.capacity, self._scalar).reshape(2, -1)
        mps.block, mps.spare, mps.swaps = both[0], both[1], 0
        mps.block[: len(kept)] = kept

    def _resize_tensors(self, size: int) -> None:
        mps, tensors = self._mps, aligned(size, self._scalar)
        left, right = mps.centre.left_used, mps.centre.right_used
        if self._sizes["tensors"]:
            tensors[:left] = mps.tensors[:left]
            tensors[size - right :] = mps.tensors[len(mps.tensors) - right :]
        mps.tensors = tensors

    def _resize_environments(self, size: int) -> None:
        self._machine.observer.environments.data = np.empty(size, self._scalar)

    def _resize_samples(self, size: int) -> None:
        self._machine.sampler.memory = aligned(size, self._scalar)

    def load_ground_state(self, gamma: float) -> None:
        """Set the state to |0…0⟩. An MPDO's basis is (I, X/γ, Y/γ, Z/γ); see `comparison`."""
        mps, totals = self._mps, self._mps.totals
        is_pure = self._scalar is complex
        share = 1 / (1 + gamma**-2)  # of the identity, in a site's weight
        site = [1.0, 0.0] if is_pure else [math.sqrt(share), 0.0, 0.0, math.sqrt(share) / gamma]
        self._load(site * mps.num_sites, [1] * (mps.num_sites + 1))
        totals.max_bond_dimension = 1
        totals.log_norm = 0.0 if is_pure else mps.num_sites * math.log(1 / share) / 2

    def load(self, tensors: Sequence[np.ndarray], log_norm: float) -> None:
        """Replace the state by right-canonical tensors [left, physical, right]."""
        needs = self._mps.needs
        needs.block, needs.tensors = max(t.size for t in tensors), sum(t.size for t in tensors)
        self.grow()
        bonds = [*(len(tensor) for tensor in tensors), 1]
        self._load(np.concatenate([tensor.ravel() for tensor in tensors]), bonds)
        self._mps.totals.log_norm = log_norm

    def _load(self, elements: np.ndarray | list[float], bonds: list[int]) -> None:
        mps, centre, dim = self._mps, self._mps.centre, self._mps.dim
        sizes = [left * dim * right for left, right in itertools.pairwise(bonds)]
        starts = list(itertools.accumulate(reversed(sizes)))[::-1]
        mps.sites.raw.T[:] = starts, bonds[:-1], bonds[1:]
        centre.low, centre.high, centre.direction, centre.first_bond = 0, 1, 1, 1
        centre.last_bond, centre.size = bonds[1], sizes[0]
        centre.left_used, centre.right_used = 0, len(elements) - sizes[0]
        self._block()[:] = elements[: sizes[0]]
        mps.tensors[len(mps.tensors) - centre.right_used :] = elements[sizes[0] :]

    def export(self) -> list[np.ndarray]:
        """Copy out every site as [left, physical, right], while the block covers one site."""
        mps, centre, tensors = self._mps, self._mps.centre, []
        for site, (start, inner, outer) in enumerate(mps.sites.raw.tolist()):
            if site == centre.low:
                tensor = self._block().reshape(centre.first_bond, mps.dim, centre.last_bond)
                is_mirrored = centre.direction < 0
            else:
                is_mirrored = site < centre.low
                data = mps.tensors[start if is_mirrored else -start :]
                tensor = data[: inner * mps.dim * outer].reshape(inner, mps.dim, outer)
            tensors.append((tensor.T if is_mirrored else tensor).copy())
        return tensors


class MpsRunner(Runner):
    """Holds an MPS or an MPDO."""

    machine_class = MpsMachine
    interpreter = staticmethod(interpret_mps)
    adaptive_unravelings: ClassVar = Runner.adaptive_unravelings | {
        "geo": (mix_geo, MpsMachine),
        "lookahead": (mix_lookahead, MpsMachine),
    }
    program: Any  # the one that `method.py` compiles
    _totals: RunningTotals | None = None

    def assemble(self, parts: dict[str, Any]) -> Machine:
        program, settings, terms = self.program, self.program.settings, self.program.terms
        sites, cap = program.num_sites, settings.max_bond_dimension or _NO_CAP
        self._totals = parts["totals"]
        mps = Mps(
            num_sites=sites,
            dim=4 if program.metadata.is_density else 2,
            centre=Centre(),
            sites=Site.table(sites),
            totals=self._totals,
            space=Workspace(threshold=settings.truncation_threshold, cap=cap, meter=parts["meter"]),
            needs=Needs(),
            meter=parts["meter"],
        )
        starts, bonds = np.empty((2, sites + 1), np.int64)
        environments = Environments(mps=mps, starts=starts, bonds=bonds, scales=np.empty(sites))
        observer = MpsObserver(
            environments=environments,
            readings=parts["readings"],
            terms=MpsTermRow.over(terms.table),
            coefficients=terms.coefficients,
            letters=terms.letters,
            ranges=terms.ranges,
            constants=terms.constants,
            alphabet=parts["letters"].reshape(-1, 4) * np.array([1.0, *[program.gamma] * 3]),
        )
        sampler = MpsSampler(shots=parts["shots"], environments=environments)
        machine = MpsMachine(mps=mps, observer=observer, sampler=sampler, **parts)
        reserve = functools.partial(self.reserve, "mps")
        self.storage = Storage(machine, program.scalar, reserve)
        return machine

    def load_state(self, load: Load | None) -> None:
        if load is None:
            self.storage.load_ground_state(self.program.gamma)
        else:
            self.storage.load(*load)

    def grow_state(self) -> None:
        mps = cast(MpsMachine, self.machine).mps
        side = min(math.isqrt(mps.needs.block), mps.dim * self._bond)
        self.foresee(costs.gate(side, side, side / mps.dim))
        if self._bond >= _THREADED_BOND:
            self.blas.change(self.batch.cores)
        self.storage.grow()

    def tally(self) -> Tally:
        if self.program.gamma > 1:  # the weights in that basis bound nothing
            self.machine.results.truncation[:, TRUNCATION_FIELDS.index("error_bound")] = 1.0
        return super().tally()

    def peak(self) -> Peak:
        return Peak(self._bond, "bond")

    def schmidt_weights(self) -> Iterable[np.ndarray]:
        """Kernels find these themselves, unless an MPDO has been lifted (see `density_split`)."""
        return [np.ones(1), *spectra(self.storage.export()), np.ones(1)]

    def explain(self, shortage: str) -> str:
        return (
            f"At bond dimension {self._bond} {shortage} Set or lower max_bond_dimension, raise "
            "truncation_threshold, try another unraveling, or raise max_memory_mb if the machine "
            "has more."
        )

    def evaluate(self, show: Show) -> Value:
        """Export the tensors, with a site in |0⟩ for each idle qubit, and compute a save."""
        program, is_density = self.program, self.program.metadata.is_density
        held = dict(zip(program.active, self.storage.export(), strict=True))
        ground = [1.0, 0.0, 0.0, 1.0] if is_density else [1, 0j]
        tensors = with_idle_sites(held, program.num_qubits, ground)
        qubit_at = dict(zip(program.active, show.order, strict=True))
        qubits = tuple(qubit_at.get(k, k) for k in range(program.num_qubits))
        if tensors and not is_density:
            tensors[0] = tensors[0] * np.exp(1j * program.global_phase)
        view = saves.MpsSaves(tensors, qubits, is_density, self.note_negative)
        self.machine.meter.work += saving_work(show.request, len(tensors))
        return view.evaluate(show.request)

    @property
    def _bond(self) -> int:
        return 1 if self._totals is None else max(self._totals.max_bond_dimension, 1)
