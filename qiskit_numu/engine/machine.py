"""The record that holds a running batch together."""

from qiskit_numu.engine.chain import Chain
from qiskit_numu.engine.histories import Histories
from qiskit_numu.engine.mixer import Instruction, Mixer
from qiskit_numu.engine.records import Complexes, Floats, Ints, Record, Scalars
from qiskit_numu.engine.sampling import Sampler
from qiskit_numu.engine.snapshots import Observer


class Results(Record):
    """The arrays of a `BatchOutput`, into which each group is copied when it ends."""

    num_snapshots: int
    recorded: int  # the batch's first so many trajectories have their entanglement recorded
    finished: int  # trajectories
    branches: int  # groups
    probabilities: Floats
    values: Floats
    truncation: Floats
    entanglement: Floats
    angles: Complexes  # [recorded, `Machine.angle_capacity`, 2]


class Machine(Record):
    """A program, a state, and the parts that work on them."""

    steps: Instruction
    scalars: Scalars
    reals: Floats
    indices: Ints
    rules: Ints  # the addresses of their entries
    chain: Chain
    histories: Histories
    mixer: Mixer
    observer: Observer
    sampler: Sampler
    results: Results
    angles: Complexes  # [choice, 2]: the first row of each mixing that the group chose
    angle_capacity: int
