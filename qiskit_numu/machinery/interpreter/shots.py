"""Writing the shots of the group being evolved, a chunk at a time.

A state's sampler calls `begin_shots`. Then, while `has_more`, it calls `next_chunk`, draws each
site of each shot for `write_outcome`, and calls `end_chunk`, which adds the readout errors.
"""

from qiskit_numu.jit.kernels import inlined, kernel
from qiskit_numu.jit.structs import Bytes, copy
from qiskit_numu.linalg.workspace import loop_cost
from qiskit_numu.machinery.interpreter.structs import Shot, Shots
from qiskit_numu.unravelings.histories import locate, shot_stream, uniform

CHUNK = 256  # shots at a time


@inlined
def has_more(shots: Shots) -> bool:
    """Whether some of the group's shots are in no chunk yet."""
    return shots.histories.groups.first + shots.member < shots.histories.groups.last


@inlined
def write_outcome(shots: Shots, shot: Shot, site: int, outcome: int) -> None:
    """Write a site's measured value, 0 or 1, to its clbits."""
    for k in range(shots.starts[site], shots.starts[site + 1]):
        _flip_if(shots.out[shot.row :], shots.bits[k], outcome)


@inlined
def _bit(row: Bytes, index: int) -> int:
    return (row[index >> 3] >> (index & 7)) & 1


@inlined
def _flip_if(row: Bytes, index: int, flag: int) -> None:
    row[index >> 3] ^= flag << (index & 7)


@kernel
def begin_shots(shots: Shots) -> None:
    """Fill `common` with the group's clbits, cleared where a terminal measurement will write."""
    common = shots.common
    for i in range(shots.row_bytes):
        common[i] = 0
    for i in range(shots.num_clbits):
        _flip_if(common, i, shots.histories.bits[i])
    for k in range(shots.num_measured):
        _flip_if(common, shots.bits[k], _bit(common, shots.bits[k]))


@inlined
def first_shot_of(shots: Shots, trajectory: int) -> int:
    """The number of a trajectory's first shot."""
    extra = trajectory * shots.extra // shots.trajectories if shots.extra else 0
    return trajectory * shots.each + extra


@kernel
def next_chunk(shots: Shots) -> None:
    """Put the group's next shots, at most CHUNK of them, into `chunk`."""
    histories, count = shots.histories, 0
    while count < CHUNK and has_more(shots):
        trajectory = histories.offset + histories.members[histories.groups.first + shots.member]
        number = first_shot_of(shots, trajectory) + shots.shot
        if number >= first_shot_of(shots, trajectory + 1):
            shots.member, shots.shot = shots.member + 1, 0
            continue
        shot = shots.chunk[count]
        shot.row = (number - shots.first_shot) * shots.row_bytes
        shot.stream = shot_stream(histories.key, number)
        copy(shots.out[shot.row :], shots.common, shots.row_bytes)
        shots.shot += 1
        count += 1
    shots.count = count


@kernel
def end_chunk(shots: Shots, num_sites: int) -> None:
    """Draw the readout errors. Their random numbers follow those of the sites."""
    count = shots.count
    shots.histories.meter.work += loop_cost(5 * count * (1 + shots.num_readouts))
    for k in range(shots.num_readouts):
        readout = shots.readouts[k]
        bits, width = shots.indices[readout.indices :], readout.width
        for i in range(count):
            row, true = shots.out[shots.chunk[i].row :], 0
            for j in range(width):
                true |= _bit(row, bits[j]) << j
            number = uniform(shots.chunk[i].stream, num_sites + k)
            read = locate(shots.reals[readout.reals + (true << width) :], 1 << width, number)[0]
            for j in range(width):
                _flip_if(row, bits[j], ((read ^ true) >> j) & 1)
