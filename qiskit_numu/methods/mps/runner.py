"""Running a batch on the chain.

The buffers that grow with the bond dimension, and Python's access to the state in them.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import numpy as np

from qiskit_numu.jit.kernels import entry
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.workspace import Workspace, aligned, with_headroom
from qiskit_numu.machinery.interface import Peak
from qiskit_numu.machinery.interpreter.program import Load, Show
from qiskit_numu.machinery.interpreter.runner import Runner
from qiskit_numu.machinery.interpreter.shots import CHUNK
from qiskit_numu.machinery.interpreter.structs import Machine, RunningTotals
from qiskit_numu.methods.mps import saves
from qiskit_numu.methods.mps.adaptive.geo import geo_rule
from qiskit_numu.methods.mps.adaptive.lookahead import lookahead_rule
from qiskit_numu.methods.mps.kernels.canonical import (
    Centre,
    Chain,
    LargeSplit,
    Needs,
    Site,
    split_large,
)
from qiskit_numu.methods.mps.kernels.environments import Environments
from qiskit_numu.methods.mps.kernels.sampling import Branch, Sampler
from qiskit_numu.methods.mps.kernels.snapshots import Observer, TermRow
from qiskit_numu.methods.mps.kernels.steps import ChainMachine, interpret_chain
from qiskit_numu.results.saves import Value

_SMALLEST = {"block": 1024, "tensors": 4096, "environments": 4096, "samples": 4096}


class Storage:
    """Owns the chain's large buffers, and calls `reserve` with their bytes before any grows."""

    def __init__(self, machine: ChainMachine, scalar: type, reserve: Callable[[int], None]) -> None:
        self._machine, self._chain, self._scalar = machine, machine.chain, scalar
        self._reserve = reserve
        self._sizes = dict.fromkeys(_SMALLEST, 0)
        self._resize(_SMALLEST | {"tensors": _SMALLEST["tensors"] + 8 * machine.chain.num_sites})

    def grow(self) -> None:
        """Give a kernel that returned GROW what it asked for."""
        wanted = {name: getattr(self._chain.needs, name) for name in self._sizes}
        self._resize(
            {name: with_headroom(n) for name, n in wanted.items() if n > self._sizes[name]}
        )

    def _resize(self, changes: dict[str, int]) -> None:
        sizes = self._sizes | changes
        elements = sum(sizes.values()) + sizes["block"]
        itemsize = 16 if self._scalar is complex else 8
        self._reserve(Workspace.bytes_for(sizes["block"], self._scalar) + itemsize * elements)
        for name, size in changes.items():
            getattr(self, f"_resize_{name}")(size)
        self._sizes = sizes

    def _block(self) -> np.ndarray:
        chain = self._chain
        return (chain.spare if chain.swaps % 2 else chain.block)[: chain.centre.size]

    def _resize_block(self, size: int) -> None:
        chain = self._chain
        kept = self._block() if self._sizes["block"] else np.empty(0)
        chain.space.resize(size, self._scalar)
        both = aligned(2 * chain.space.capacity, self._scalar).reshape(2, -1)
        chain.block, chain.spare, chain.swaps = both[0], both[1], 0
        chain.block[: len(kept)] = kept

    def _resize_tensors(self, size: int) -> None:
        chain, tensors = self._chain, aligned(size, self._scalar)
        left, right = chain.centre.left_used, chain.centre.right_used
        if self._sizes["tensors"]:
            tensors[:left] = chain.tensors[:left]
            tensors[size - right :] = chain.tensors[len(chain.tensors) - right :]
        chain.tensors = tensors

    def _resize_environments(self, size: int) -> None:
        self._machine.observer.environments.data = np.empty(size, self._scalar)

    def _resize_samples(self, size: int) -> None:
        self._machine.sampler.memory = aligned(size, self._scalar)

    def load_ground_state(self) -> None:
        """Set the state to |0…0⟩."""
        chain, totals = self._chain, self._chain.totals
        is_pure = self._scalar is complex
        site = [1.0, 0.0] if is_pure else [math.sqrt(0.5), 0.0, 0.0, math.sqrt(0.5)]
        self._load(site * chain.num_sites, [1] * (chain.num_sites + 1))
        totals.max_bond_dimension = 1
        totals.log_norm = 0.0 if is_pure else chain.num_sites * math.log(2) / 2

    def load(self, tensors: Sequence[np.ndarray], log_norm: float) -> None:
        """Replace the state by right-canonical tensors [left, physical, right]."""
        needs = self._chain.needs
        needs.block, needs.tensors = max(t.size for t in tensors), sum(t.size for t in tensors)
        self.grow()
        bonds = [*(len(tensor) for tensor in tensors), 1]
        self._load(np.concatenate([tensor.ravel() for tensor in tensors]), bonds)
        self._chain.totals.log_norm = log_norm

    def _load(self, elements: np.ndarray | list[float], bonds: list[int]) -> None:
        chain, centre, dim = self._chain, self._chain.centre, self._chain.dim
        sizes = [left * dim * right for left, right in itertools.pairwise(bonds)]
        starts = list(itertools.accumulate(reversed(sizes)))[::-1]
        chain.sites.raw.T[:] = starts, bonds[:-1], bonds[1:]
        centre.low, centre.high, centre.facing, centre.behind = 0, 1, 1, 1
        centre.ahead, centre.size = bonds[1], sizes[0]
        centre.left_used, centre.right_used = 0, len(elements) - sizes[0]
        self._block()[:] = elements[: sizes[0]]
        chain.tensors[len(chain.tensors) - centre.right_used :] = elements[sizes[0] :]

    def export(self) -> list[np.ndarray]:
        """Copy out every site as [left, physical, right], while the block covers one site."""
        chain, centre, tensors = self._chain, self._chain.centre, []
        for site, (start, inner, outer) in enumerate(chain.sites.raw.tolist()):
            if site == centre.low:
                tensor = self._block().reshape(centre.behind, chain.dim, centre.ahead)
                is_mirrored = centre.facing < 0
            else:
                is_mirrored = site < centre.low
                data = chain.tensors[start if is_mirrored else -start :]
                tensor = data[: inner * chain.dim * outer].reshape(inner, chain.dim, outer)
            tensors.append((tensor.T if is_mirrored else tensor).copy())
        return tensors


_NO_CAP = 2**40
# Below this real bond dimension BLAS threads gain little, and on a busy machine their waiting for
# each other can make a run tens of times slower.
_THREADED_BOND = 192


class ChainRunner(Runner):
    """Holds an MPS or an MPDO."""

    machine_class = ChainMachine
    interpreter = staticmethod(interpret_chain)
    parts = (split_large,)
    rules: ClassVar = Runner.rules | {
        "geo": (geo_rule, ChainMachine),
        "lookahead": (lookahead_rule, ChainMachine),
    }
    program: Any  # a `ChainProgram`
    _ledger: RunningTotals | None = None

    def assemble(self, parts: dict[str, Any]) -> Machine:
        program, settings, terms = self.program, self.program.settings, self.program.terms
        sites, cap = program.num_sites, settings.max_bond_dimension or _NO_CAP
        self._ledger = parts["totals"]
        chain = Chain(
            num_sites=sites,
            dim=4 if program.metadata.is_density else 2,
            centre=Centre(),
            sites=Site.table(sites),
            totals=self._ledger,
            space=Workspace(threshold=settings.truncation_threshold, cap=cap, meter=parts["meter"]),
            needs=Needs(),
            large=LargeSplit(),
            meter=parts["meter"],
        )
        starts, bonds = np.empty((2, sites + 1), np.int64)
        environments = Environments(chain=chain, starts=starts, bonds=bonds, scales=np.empty(sites))
        observer = Observer(
            environments=environments,
            readings=parts["readings"],
            terms=TermRow.over(terms.table),
            coefficients=terms.coefficients,
            letters=terms.letters,
            ranges=terms.ranges,
            constants=terms.constants,
            alphabet=parts["letters"],
        )
        branches = Branch.table(2 * CHUNK)
        sampler = Sampler(shots=parts["shots"], environments=environments, branches=branches)
        machine = ChainMachine(chain=chain, observer=observer, sampler=sampler, **parts)
        self._storage = Storage(machine, program.scalar, functools.partial(self.reserve, "chain"))
        return machine

    def load_state(self, load: Load | None) -> None:
        if load is None:
            self._storage.load_ground_state()
        else:
            self._storage.load(*load)

    def grow_state(self) -> None:
        chain = cast(ChainMachine, self.machine).chain
        side = min(math.isqrt(chain.needs.block), chain.dim * self._bond)
        self.foresee(costs.gate(side, side, side / chain.dim))
        if chain.large.is_wanted and not chain.large.code:
            kinds = (kind.numba_type(self.program.scalar) for kind in (Chain, LargeSplit))
            chain.large.code = entry(split_large, *kinds).address
        if self._bond >= _THREADED_BOND:
            self.blas.change(self.batch.cores)
        self._storage.grow()

    def peak(self) -> Peak:
        return Peak(self._bond, "bond")

    def explain(self, shortage: str) -> str:
        return (
            f"At bond dimension {self._bond} {shortage} Set or lower max_bond_dimension, raise "
            "truncation_threshold, try another unraveling, or raise max_memory_mb if the machine "
            "has more."
        )

    def evaluate(self, show: Show) -> Value:
        program, is_density = self.program, self.program.metadata.is_density
        ground = np.array([1.0, 0.0, 0.0, 1.0] if is_density else [1.0 + 0j, 0j])
        held = zip(show.order, self._storage.export(), strict=True)
        sites = dict(zip(program.active, held, strict=True))
        tensors, qubits, bond = [], [], 1
        for position in range(program.num_qubits):
            qubit, tensor = sites.get(position) or (position, None)
            if tensor is None:
                tensor = np.eye(bond)[:, None, :] * ground[:, None]
            tensors.append(tensor)
            qubits.append(qubit)
            bond = tensor.shape[2]
        if tensors and not is_density:
            tensors[0] = tensors[0] * np.exp(1j * program.global_phase)
        view = saves.StateView(tensors, tuple(qubits), is_density, self.poll, self.note_negative)
        return saves.evaluate(show.request, view)

    @property
    def _bond(self) -> int:
        return 1 if self._ledger is None else max(self._ledger.max_bond_dimension, 1)
