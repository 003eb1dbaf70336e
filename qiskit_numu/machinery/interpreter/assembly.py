"""Allocating the parts of a machine that every kind of state has."""

from typing import Any

import numpy as np

from qiskit_numu.linalg.qubits import LETTER_MATRICES, LETTER_PAULIS
from qiskit_numu.linalg.workspace import Meter
from qiskit_numu.machinery.interpreter import structs
from qiskit_numu.machinery.interpreter.program import MachineProgram
from qiskit_numu.machinery.interpreter.shots import CHUNK
from qiskit_numu.results.tally import TRUNCATION_FIELDS, Batch
from qiskit_numu.unravelings.histories import Group, Histories
from qiskit_numu.unravelings.mixer import Mixer


def _rows(program: MachineProgram, batch: Batch) -> int:
    return program.branches if program.metadata.follows_all_branches else batch.size


def _recorded(program: MachineProgram, batch: Batch) -> int:
    """How many of the batch's trajectories have their entanglement recorded."""
    return max(0, min(batch.size, program.recorded - batch.first))


def fixed_bytes(program: MachineProgram, batch: Batch) -> int:
    """About how much memory the machine and its output take, not counting the state."""
    metadata = program.metadata
    per_row = metadata.num_snapshots * metadata.num_observables + len(TRUNCATION_FIELDS) + 3
    per_record = metadata.num_snapshots * (program.num_qubits + len(program.active) + 1) * 4
    numbers = _rows(program, batch) * per_row + (_recorded(program, batch) + 1) * per_record
    shot_bytes = len(batch.shot_range) * -(-program.num_clbits // 8) * program.has_counts
    return 8 * numbers + shot_bytes + 100 * program.operator_room


def common_parts(program: MachineProgram, batch: Batch) -> dict[str, Any]:
    """The fields of a `Machine`, except `unravelings`."""
    metadata, meter, mixer = program.metadata, Meter(), Mixer()
    mixer.resize(program.operator_room, program.scalar)
    histories, bonds = _histories(program, batch, meter), len(program.active) + 1
    readings = structs.Readings(
        num_snapshots=metadata.num_snapshots,
        num_observables=metadata.num_observables,
        num_bonds=bonds,
        tolerance=program.settings.schmidt_tolerance,
        values=np.empty((metadata.num_snapshots, metadata.num_observables)),
        entanglement=np.empty((metadata.num_snapshots, bonds, structs.ENTANGLEMENT_SIZE)),
    )
    return {
        "steps": structs.StepRow.over(program.steps),
        "scalars": program.scalars,
        "reals": program.reals,
        "indices": program.indices,
        "letters": LETTER_PAULIS if metadata.is_density else LETTER_MATRICES,
        "meter": meter,
        "totals": structs.RunningTotals(),
        "histories": histories,
        "mixer": mixer,
        "readings": readings,
        "shots": _shots(program, batch, histories),
        "results": _results(program, batch, readings),
        "log": _log(program),
    }


def _log(program: MachineProgram) -> structs.DrawLog:
    is_wanted = program.settings.logs_draws and not program.metadata.is_density
    return structs.DrawLog(
        mode=structs.RECORDING if is_wanted else structs.UNLOGGED,
        entries=np.empty(0, program.scalar),
        stride=structs.OPERATOR + 4**program.widest_draw,
    )


def _histories(program: MachineProgram, batch: Batch, meter: Meter) -> Histories:
    rows = _rows(program, batch).bit_length() + 1
    return Histories(
        meter=meter,
        key=batch.key - (batch.key >> 63 << 64),  # the same 64 bits, signed
        offset=batch.first,
        follows_all_branches=program.metadata.follows_all_branches,
        members=np.arange(batch.size, dtype=np.int64),
        streams=np.empty(batch.size, np.int64),
        numbers=np.empty(batch.size),
        num_bits=program.num_bits,
        groups=Group.table(rows),
        bits=np.zeros((rows, program.num_bits), np.uint8),
        stack=np.empty(0, np.uint8),
    )


def _shots(program: MachineProgram, batch: Batch, histories: Histories) -> structs.Shots:
    terminal, row_bytes = program.terminal, -(-program.num_clbits // 8)
    return structs.Shots(
        histories=histories,
        starts=terminal.starts,
        bits=terminal.bits,
        num_measured=len(terminal.bits),
        readouts=structs.StepRow.over(terminal.readouts),
        num_readouts=len(terminal.readouts),
        indices=program.indices,
        reals=program.reals,
        each=batch.shots // batch.trajectories,
        extra=batch.shots % batch.trajectories,
        trajectories=batch.trajectories,
        first_shot=batch.shot_range.start,
        chunk=structs.Shot.table(CHUNK),
        num_clbits=program.num_clbits,
        row_bytes=row_bytes,
        common=np.empty(row_bytes, np.uint8),
        out=np.empty((len(batch.shot_range) * program.has_counts, row_bytes), np.uint8),
    )


def _results(program: MachineProgram, batch: Batch, readings: structs.Readings) -> structs.Results:
    rows, recorded = _rows(program, batch), _recorded(program, batch)
    return structs.Results(
        recorded=recorded,
        probabilities=np.empty(rows * program.metadata.follows_all_branches),
        values=np.empty((rows, *readings.values.shape)),
        truncation=np.empty((rows, len(TRUNCATION_FIELDS))),
        entanglement=np.empty((recorded, *readings.entanglement.shape)),
    )
