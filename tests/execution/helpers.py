"""Circuits, a slow unraveling and a recording executor, for tests of long runs."""

import os
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from qiskit_numu import NumuBackend, Unraveling, amplitude_damping, brickwork_circuit

ROOT = Path(__file__).parents[2]


class Slow(Unraveling):
    """A fixed mixing that sleeps at each channel, so that a run lasts however fast the engine is.

    The pause is no argument of the constructor, and so no part of a checkpoint's identity.
    """

    pause = 0.0

    @classmethod
    def by(cls, pause):
        unraveling = cls()
        unraveling.pause = pause
        return unraveling

    def mixing(self, kraus, rho):
        if self.pause:
            time.sleep(self.pause)
        return np.array([[1, 1], [1, -1]]) / np.sqrt(2)


class Recording(ThreadPoolExecutor):
    """Notes the batches of every task, as (experiment, first, size)."""

    def __init__(self, workers=2):
        super().__init__(workers)
        self.tasks = []

    def submit(self, function, task):
        self.tasks.append([(p.experiment, p.batch.first, p.batch.size) for p in task.assignments])
        return super().submit(function, task)

    @property
    def trajectories(self):
        return sum(size for task in self.tasks for _, _, size in task)


def noisy(width=3, depth=6, damping=0.2, measure=True):
    circuit = QuantumCircuit(width)
    channel = amplitude_damping(damping).to_instruction()
    for layer in range(depth):
        for qubit in range(width):
            circuit.ry(0.3 + 0.4 * qubit + 0.2 * layer, qubit)
        for qubit in range(layer % 2, width - 1, 2):
            circuit.cx(qubit, qubit + 1)
        for qubit in range(width):
            circuit.append(channel, [qubit])
        circuit.barrier()
    if measure:
        circuit.measure_all()
    return circuit


def entangling(width=24, depth=24):
    """A circuit whose bond dimension heads for 2^(width / 2)."""
    return brickwork_circuit(width, depth, seed=3).measure_all(inplace=False)


def start(circuit=None, **options):
    """Start a seeded job that fills every part of a result."""
    defaults = {"shots": 60, "seed_simulator": 5, "memory": True, "observables": ["IIZ", "XXI"]}
    return NumuBackend().run(noisy() if circuit is None else circuit, **defaults | options)


def contents(result):
    """Everything in a result that the seed should fix, bit for bit."""
    return [
        (
            result.data(index),
            list(result.get_counts(index)),
            entry.shots,
            entry.seed_simulator,
            entry.metadata,
            result.get_expectation_values(index, by_layer=True),
            result.get_entanglement(index),
            result.get_truncation(index),
        )
        for index, entry in enumerate(result.results)
    ]


def finished(job):
    return job.partial_result().results[0].metadata["trajectories"]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def python(script, *arguments, **streams):
    """Start a script that has these helpers in scope."""
    code = "import sys\nfrom tests.execution.helpers import *\n" + textwrap.dedent(script)
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path},
        text=True,
        **{"stdout": subprocess.PIPE} | streams,
    )


def output_of(script, *arguments):
    with python(script, *arguments) as process:
        output = process.communicate(timeout=240)[0]
    assert process.returncode == 0
    return output
