"""From a circuit to its *template*: the steps that depend on no parameter value or observable.

The qubits start in the order `home`. Swaps may leave them elsewhere, so each snapshot notes its
own order. They return home wherever paths of control flow meet.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import numpy as np
import rustworkx

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.simplify import sets_state
from qiskit_numu.linalg.matrix_products import right_canonical
from qiskit_numu.machinery.experiment import Settings
from qiskit_numu.machinery.interpreter import codes
from qiskit_numu.machinery.interpreter.codes import Step
from qiskit_numu.machinery.interpreter.fusion import FusedGate, segments
from qiskit_numu.machinery.interpreter.program import Load, Show
from qiskit_numu.machinery.interpreter.representations import Map, Representation
from qiskit_numu.machinery.tensors.mpo import MpoBuilder, can_be_mpo, mpdo_of
from qiskit_numu.machinery.tensors.ordering import choose_order, graph_of
from qiskit_numu.methods.mps.compile.emitter import MpsEmitter
from qiskit_numu.methods.mps.compile.layout import MpsLayout
from qiskit_numu.methods.mps.compile.scheduling import FanScheduler, GatePolicy, Scheduler

Part = list[FusedGate] | ops.Operation  # no gate may move across such an operation
_ORDERING_BITS = 9.0  # beyond such bonds a run is hopeless, so the order minimises swaps instead


def suits_all_values(circuit: ops.LoweredCircuit, settings: Settings) -> bool:
    """Whether one template is as good as any, whatever the values of the circuit's parameters.

    Values affect a template only through the operator ranks of gates. Ranks matter when a gate
    becomes an MPO, and when distant gates leave a choice of qubit order and of swaps. There is no
    such choice if the couplings form paths, which can be laid out straight.
    """
    site = {qubit: k for k, qubit in enumerate(circuit.active)}
    groups = set()
    for operation in circuit.body:
        if isinstance(operation, ops.Gate | ops.ProductSum | ops.Noise):
            if len(operation.qubits) > 2 and callable(operation[1]):
                return False
            groups.add(tuple(sorted(operation.qubits)))
    links = [qubits for qubits in groups if len(qubits) > 1]
    if not any(_is_scattered(qubits, site) for qubits in links):
        return True
    return settings.qubit_order == "auto" and not sets_state(circuit.body) and _form_paths(links)


def _form_paths(links: list[tuple[int, ...]]) -> bool:
    if any(len(qubits) > 2 for qubits in links):
        return False
    graph = graph_of(links)
    return max(map(graph.degree, graph.node_indices())) <= 2 and not rustworkx.cycle_basis(graph)


def build_template(
    circuit: ops.LoweredCircuit,
    representation: Representation,
    settings: Settings,
    keeps_fans: bool,
) -> "MpsTemplate":
    """Fuse, order and emit. Distant gates are tried with swaps and as MPOs; the cheaper wins."""
    body = list(segments(circuit.body, representation))
    tail = list(segments(circuit.measurement_noise, representation))
    if keeps_fans:
        may_relabel = settings.qubit_order == "auto"
        policy = GatePolicy(prefer_mpos=False, may_relabel=may_relabel, has_distant_gates=False)
        template = MpsTemplate(representation, settings, list(circuit.active), policy, FanScheduler)
        return template.written(body, tail).finish(circuit)
    site = {qubit: k for k, qubit in enumerate(circuit.active)}
    gates = [each for part in body if type(part) is list for each in part if len(each.qubits) > 1]
    distant = [fused for fused in gates if _is_distant(fused, site)]
    may_reorder = bool(distant) and settings.qubit_order == "auto"
    home = list(circuit.active)
    if may_reorder and not sets_state(circuit.body):
        max_bits = min(math.log2(settings.max_bond_dimension or math.inf), _ORDERING_BITS)
        edges = _interactions(gates, representation)
        home = choose_order(home, edges, max_bits, may_draw=settings.may_rearrange)
        site = {qubit: k for k, qubit in enumerate(home)}
        distant = [fused for fused in gates if _is_distant(fused, site)]
    has_choice = any(len(each.qubits) == 2 and all(map(can_be_mpo, each.links)) for each in distant)
    templates = []
    for prefer_mpos in (False, True)[: 1 + has_choice]:
        policy = GatePolicy(prefer_mpos, may_relabel=may_reorder, has_distant_gates=bool(distant))
        templates.append(MpsTemplate(representation, settings, home, policy).written(body, tail))
    return min(templates, key=lambda template: template.layout.work).finish(circuit)


def _is_distant(fused: FusedGate, site: dict[int, int]) -> bool:
    return bool(fused.links) and _is_scattered(fused.qubits, site)


def _is_scattered(qubits: tuple[int, ...], site: dict[int, int]) -> bool:
    sites = [*map(site.__getitem__, qubits)]
    return max(sites) - min(sites) >= len(sites)


def _interactions(
    gates: Sequence[FusedGate], representation: Representation
) -> dict[tuple[int, int], float]:
    """For each coupled pair of qubits, how many sites' worth of entanglement its gates can make."""
    mpos = MpoBuilder(representation)
    edges: dict[tuple[int, int], float] = defaultdict(float)
    for fused in gates:
        for action in fused.links:
            bits = mpos.rank_bits(action) if type(action) is Map else 1.0
            for pair in itertools.pairwise(sorted(action.qubits)):
                edges[pair] += max(bits / math.log2(representation.dim), 0.1)
    return edges


def _load(tensors: Sequence[np.ndarray], dim: int) -> Load:
    """The host call that sets the state to the tensors of a `SetState`."""
    if dim == 2:
        return Load(tuple(tensors), 0.0)
    is_pure = tensors[0].shape[1] == 2
    canonical, log_norm = right_canonical(mpdo_of(tensors) if is_pure else tensors)
    # Turn each bond so that only its first basis operator has a trace, as `density_split` needs.
    for site in range(len(canonical) - 1, 0, -1):
        basis = np.linalg.qr(canonical[site][:, 0, :1], mode="complete")[0]
        canonical[site] = np.tensordot(basis.T, canonical[site], 1)
        canonical[site - 1] = canonical[site - 1] @ basis
    # `mpdo_of` has the basis of the Paulis over √2, but a stored MPDO's entries are tr(Pρ).
    return Load(tuple(canonical), log_norm + is_pure * len(tensors) * math.log(2) / 2)


def write_classical(operation: ops.Operation, scheduler: Scheduler, home: list[int]) -> None:
    """Emit an operation on bits, or one of control flow. Paths meet with the qubits at home."""
    if isinstance(operation, ops.Label | ops.Jump):
        scheduler.restore(home)
    if isinstance(operation, ops.Label):
        scheduler.forget_centre()
    scheduler.emitter.classical(operation)


class MpsTemplate:
    """The steps of a circuit under one policy. Their matrices are in the emitter, still unbound.

    Attributes:
        orders: the qubit at each site, for each snapshot that is recorded.
    """

    def __init__(
        self,
        representation: Representation,
        settings: Settings,
        home: list[int],
        policy: GatePolicy,
        scheduler: type[Scheduler] = Scheduler,
    ) -> None:
        self._settings, self._home = settings, home
        self.emitter = MpsEmitter(representation, settings)
        self.layout = MpsLayout(home, representation.dim, settings.max_bond_dimension)
        self._scheduler = scheduler(self.emitter, self.layout, policy)
        self.orders: list[tuple[int, ...]] = []
        self.num_sites = len(home)

    def written(self, body: Sequence[Part], tail: Sequence[Part]) -> Self:
        """Emit the circuit, the final snapshot, and the noise of the terminal measurements."""
        self._write(body)
        self.snapshot(is_recorded=True)
        self._write(tail)
        self.emitter.end_draws()
        return self

    def _write(self, parts: Sequence[Part]) -> None:
        """Emit lists of fused gates, and the operations between them."""
        for part in parts:
            if isinstance(part, list):
                self._scheduler.run(part)
            else:
                self._write_operation(part)

    def _write_operation(self, operation: ops.Operation) -> None:
        emitter, scheduler = self.emitter, self._scheduler
        match operation:
            case ops.LayerEnd():
                self.snapshot(is_recorded=self._settings.snapshots == "layers")
            case ops.Inspect(request):
                self._settle()
                emitter.host(Show(request, tuple(self.layout.order)))
            case ops.SetState(tensors):
                load = _load(tensors, emitter.representation.dim)
                emitter.host(load)
                self.layout.load([len(tensor) for tensor in load.tensors[1:]])
                emitter.focus(len(tensors) - 1, 1)
                emitter.focus(0, 1, truncate_all=True)
                scheduler.forget_centre()
            case _:
                write_classical(operation, scheduler, self._home)

    def snapshot(self, is_recorded: bool) -> None:
        """End a layer. The state goes through the same steps whether it is recorded or not."""
        self._settle()
        if is_recorded:
            self.emitter.emit(Step(codes.SNAPSHOT, target=len(self.orders)))
            self.orders.append(tuple(self.layout.order))

    def _settle(self) -> None:
        """Do all that may truncate, so that snapshots and saves at one place see one state."""
        if self._settings.qubit_order == "fixed":
            self._scheduler.restore(self._home)
        self._scheduler.settle()

    def finish(self, circuit: ops.LoweredCircuit) -> Self:
        """Add the terminal measurements, and make the tables."""
        emitter, site = self.emitter, self.layout.site
        if circuit.has_counts:
            self._sample(sorted(site[qubit] for qubit, _ in circuit.measurements if qubit in site))
        emitter.finish(circuit, site)
        return self

    def _sample(self, measured: list[int]) -> None:
        """Sample from the end that is less work to reach and sweep from; an MPDO from the left."""
        last, centre, count = len(self._home) - 1, self._scheduler.centre, 0
        if measured:
            from_left, from_right = measured[-1] + 1, last - measured[0] + 1
            is_density = self.emitter.representation.dim == 4
            is_left = is_density or centre + from_left <= last - centre + from_right
            count = from_left if is_left else from_right
            self._scheduler.focus(0 if is_left else last, 1)
        else:
            self._scheduler.settle()
        self.emitter.emit(Step(codes.SAMPLE, count=count))
