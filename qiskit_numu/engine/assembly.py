"""Building the machine for a batch. Its large buffers start empty; see `storage`."""

import numpy as np

from qiskit_numu.engine.batch import ENTANGLEMENT_FIELDS, TRUNCATION_FIELDS, Batch
from qiskit_numu.engine.chain import Centre, Chain, Ledger, Needs, Site
from qiskit_numu.engine.environments import Environments
from qiskit_numu.engine.histories import Group, Histories
from qiskit_numu.engine.jit import entry
from qiskit_numu.engine.machine import Machine, Results
from qiskit_numu.engine.mixer import Instruction, Mixer
from qiskit_numu.engine.program import LETTER_MATRICES, Program
from qiskit_numu.engine.rules import RULES
from qiskit_numu.engine.sampling import CHUNK, Branch, Sampler, Shot
from qiskit_numu.engine.snapshots import Observer, Term
from qiskit_numu.engine.workspace import Workspace

_ALPHABETS = {
    complex: LETTER_MATRICES,
    float: np.einsum("lab,pba->lp", LETTER_MATRICES, LETTER_MATRICES[:4]).real.copy() / 2,
}
_NO_CAP = 2**40


def rule_addresses(program: Program) -> np.ndarray:
    """Compile or load the program's rules."""
    entries = [entry(RULES[name], Mixer.numba_type(complex)) for name in program.rules]
    return np.array([rule.address for rule in entries], np.int64)


def recorded_in(program: Program, batch: Batch) -> int:
    """How many of the batch's trajectories have their entanglement recorded."""
    return max(0, min(batch.size, program.entanglement_samples - batch.first))


def fixed_bytes(program: Program, batch: Batch) -> int:
    """About how much memory the machine and its output take before the state grows."""
    rows = program.branches if program.exact else batch.size
    per_row = program.num_snapshots * program.num_observables + len(TRUNCATION_FIELDS) + 3
    per_record = program.num_snapshots * (program.num_qubits + len(program.active) + 1) * 4
    numbers = rows * per_row + (recorded_in(program, batch) + 1) * per_record
    shot_bytes = len(batch.shot_range) * -(-program.num_clbits // 8) * program.has_counts
    return 8 * numbers + shot_bytes + 100 * program.operator_room


def assemble(program: Program, batch: Batch) -> Machine:
    """Wire up all the records."""
    chain = _chain(program)
    histories = _histories(program, batch, chain)
    observer = _observer(program, chain)
    mixer = Mixer(chain=chain, pool=program.scalars)
    mixer.resize(program.operator_room, program.scalar)
    return Machine(
        steps=Instruction.over(program.steps),
        scalars=program.scalars,
        reals=program.reals,
        indices=program.indices,
        rules=rule_addresses(program),
        chain=chain,
        histories=histories,
        mixer=mixer,
        observer=observer,
        sampler=_sampler(program, batch, histories, observer.environments),
        results=_results(program, batch),
        angles=np.empty((0, 2), complex),
    )


def _chain(program: Program) -> Chain:
    cap = min(program.max_bond_dimension or _NO_CAP, _NO_CAP)
    return Chain(
        num_sites=len(program.active),
        dim=2 if program.scalar is complex else 4,
        centre=Centre(),
        sites=Site.table(len(program.active)),
        ledger=Ledger(),
        space=Workspace(threshold=program.truncation_threshold, cap=cap),
        needs=Needs(),
    )


def _histories(program: Program, batch: Batch, chain: Chain) -> Histories:
    rows = (program.branches if program.exact else batch.size).bit_length() + 1
    return Histories(
        chain=chain,
        key=batch.key - (batch.key >> 63 << 64),  # the same 64 bits, signed
        offset=batch.first,
        exact=program.exact,
        members=np.arange(batch.size, dtype=np.int64),
        streams=np.empty(batch.size, np.int64),
        numbers=np.empty(batch.size),
        num_bits=program.num_bits,
        groups=Group.table(rows),
        bits=np.zeros((rows, program.num_bits), np.uint8),
        centres=Centre.table(rows),
        ledgers=Ledger.table(rows),
        sites=Site.table(rows * chain.num_sites),
    )


def _observer(program: Program, chain: Chain) -> Observer:
    bonds, terms = chain.num_sites + 1, program.terms
    environments = Environments(
        chain=chain,
        starts=np.empty(bonds, np.int64),
        bonds=np.empty(bonds, np.int64),
        scales=np.empty(bonds),
    )
    return Observer(
        environments=environments,
        tolerance=program.schmidt_tolerance,
        num_observables=program.num_observables,
        terms=Term.over(terms.table),
        coefficients=terms.coefficients,
        letters=terms.letters,
        ranges=terms.ranges,
        constants=terms.constants,
        alphabet=_ALPHABETS[program.scalar],
        values=np.empty((program.num_snapshots, program.num_observables)),
        entanglement=np.empty((program.num_snapshots, bonds, len(ENTANGLEMENT_FIELDS))),
    )


def _sampler(
    program: Program, batch: Batch, histories: Histories, environments: Environments
) -> Sampler:
    terminal, row_bytes = program.terminal, -(-program.num_clbits // 8)
    return Sampler(
        histories=histories,
        environments=environments,
        starts=terminal.starts,
        bits=terminal.bits,
        num_measured=len(terminal.bits),
        readouts=Instruction.over(terminal.readouts),
        num_readouts=len(terminal.readouts),
        indices=program.indices,
        reals=program.reals,
        shots_each=batch.shots // batch.trajectories,
        shots_extra=batch.shots % batch.trajectories,
        trajectories=batch.trajectories,
        first_shot=batch.shot_range.start,
        shots=Shot.table(CHUNK),
        branches=Branch.table(2 * CHUNK),
        num_clbits=program.num_clbits,
        row_bytes=row_bytes,
        common=np.empty(row_bytes, np.uint8),
        out=np.empty((len(batch.shot_range) * program.has_counts, row_bytes), np.uint8),
    )


def _results(program: Program, batch: Batch) -> Results:
    rows, recorded = program.branches if program.exact else batch.size, recorded_in(program, batch)
    spectra = (recorded, program.num_snapshots, len(program.active) + 1, len(ENTANGLEMENT_FIELDS))
    return Results(
        num_snapshots=program.num_snapshots,
        recorded=recorded,
        probabilities=np.empty(rows * program.exact),
        values=np.empty((rows, program.num_snapshots, program.num_observables)),
        truncation=np.empty((rows, len(TRUNCATION_FIELDS))),
        entanglement=np.empty(spectra),
        angles=np.empty((recorded, 0, 2), complex),
    )
