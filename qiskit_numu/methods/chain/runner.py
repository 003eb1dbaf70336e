"""Running a batch on the chain."""

import functools
import math
from typing import Any, ClassVar, cast

import numpy as np

from qiskit_numu.jit.kernels import entry
from qiskit_numu.linalg import costs
from qiskit_numu.linalg.workspace import Workspace
from qiskit_numu.methods.chain import saves
from qiskit_numu.methods.chain.kernels.chain import (
    Centre,
    Chain,
    LargeSplit,
    Needs,
    Site,
    split_large,
)
from qiskit_numu.methods.chain.kernels.environments import Environments
from qiskit_numu.methods.chain.kernels.sampling import Branch, Sampler
from qiskit_numu.methods.chain.kernels.snapshots import Observer, TermRow
from qiskit_numu.methods.chain.kernels.state import ChainMachine, interpret_chain
from qiskit_numu.methods.chain.kernels.storage import Storage
from qiskit_numu.methods.chain.rules.geo import geo_rule
from qiskit_numu.methods.chain.rules.lookahead import lookahead_rule
from qiskit_numu.methods.interface import Peak
from qiskit_numu.methods.machine.program import Load, Show
from qiskit_numu.methods.machine.readings import Ledger
from qiskit_numu.methods.machine.runner import Runner
from qiskit_numu.methods.machine.shots import CHUNK
from qiskit_numu.methods.machine.structs import Machine
from qiskit_numu.results.saves import Value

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
    _ledger: Ledger | None = None

    def assemble(self, parts: dict[str, Any]) -> Machine:
        program, settings, terms = self.program, self.program.settings, self.program.terms
        sites, cap = program.num_sites, settings.max_bond_dimension or _NO_CAP
        self._ledger = parts["ledger"]
        chain = Chain(
            num_sites=sites,
            dim=4 if program.facts.is_density else 2,
            centre=Centre(),
            sites=Site.table(sites),
            ledger=self._ledger,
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
        program, is_density = self.program, self.program.facts.is_density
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
