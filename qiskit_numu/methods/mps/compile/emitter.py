"""Writing the steps that only an MPS or MPDO has. `interpreter.codes` defines them."""

from collections.abc import Sequence

import numpy as np

from qiskit_numu.machinery.experiment import Settings
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.codes import Step
from qiskit_numu.machinery.interpreter.emitter import Emitter
from qiskit_numu.machinery.interpreter.representations import Representation
from qiskit_numu.machinery.tensors.mpo import Mpo


class MpsEmitter(Emitter):
    """An emitter that also moves the block, applies MPOs, and adds and drops sites."""

    def __init__(self, representation: Representation, settings: Settings) -> None:
        super().__init__(representation, settings)
        self._identities: dict[int, int] = {}
        self._unsettled: int | None = None  # the step of a `settle` whose site may yet change

    def focus(self, site: int, width: int, truncate_all: bool = False) -> None:
        """Move the block to `width` sites from `site`, perhaps truncating every bond passed."""
        if self._unsettled is not None:
            step = self._steps[self._unsettled]
            self._steps[self._unsettled] = step._replace(site=step.site + (site > step.site))
            self._unsettled = None
        self.emit(Step(codes.FOCUS, site, width, 1, truncate_all))

    def settle(self, site: int, width: int) -> None:
        """Shrink the block to one of its sites: of two, the nearer to where it goes next."""
        self.focus(site, 1)
        self._unsettled = len(self._steps) - 1 if width > 1 else None

    def mpo(self, mpo: Mpo, sites: Sequence[int]) -> None:
        """Apply an MPO whose tensors belong to these sites, from the first one on."""
        direction = 1 if sites[0] < sites[-1] else -1
        tensors = self.representation.once(mpo, self, lambda: self._lay_out(mpo))
        pending, rank, dim = dict(zip(sites, tensors, strict=True)), 1, self.representation.dim
        self.focus(sites[0], 1)
        for site in range(sites[0], sites[-1] + direction, direction):
            offset, after = pending.get(site) or (self._identity(rank, dim), rank)
            self.emit(Step(codes.MPO, site, 1, direction, rank, after, offset))
            rank = after
        self.focus(sites[0], 1, truncate_all=True)

    def resize(self, code: int, site: int) -> None:
        """Add or drop a site: `code` is ADD_SITE or DROP_SITE."""
        self.emit(Step(code, site, 1))

    def _lay_out(self, mpo: Mpo) -> list[tuple[int, int]]:
        """Pool each tensor as [(out, rank after), (rank before, in)]; give offsets and ranks."""
        return [(self.scalars.add(t.transpose(1, 3, 0, 2)), t.shape[3]) for t in mpo]

    def _identity(self, rank: int, dim: int) -> int:
        if rank not in self._identities:
            tensor = np.eye(rank * dim).reshape(rank, dim, -1).transpose(1, 0, 2)
            self._identities[rank] = self.scalars.add(tensor)
        return self._identities[rank]
