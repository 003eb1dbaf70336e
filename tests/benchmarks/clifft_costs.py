"""Fits the constants of `methods.near_clifford.forecast`, and prints how well they do.

Each circuit is compiled in a fresh process, whose peak memory is read as Linux gives it.
"""

import subprocess
import sys

import numpy as np
from qiskit import QuantumCircuit
from scipy.optimize import nnls

from qiskit_numu import KrausNoiseModel, NumuBackend, depolarizing
from qiskit_numu.machinery.prices import SECOND
from qiskit_numu.methods.near_clifford import compiler, forecast
from qiskit_numu.methods.registry import METHODS

MEASURE = """
import runpy, sys, time
def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
compiler, text = runpy.run_path(sys.argv[1]), sys.stdin.read()
before, start = peak(), time.process_time()
compiler["shot_cost"](text)
middle = time.process_time()
compiler["clifft"].lower(compiler["optimised"](text))
print(middle - start, time.process_time() - middle, peak() - before)
"""


def noisy():
    model = KrausNoiseModel()
    model.add_gate_noise(depolarizing(0.001, 2), "cx")
    return model


def ghz(width, rotations=3):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    circuit.t(range(rotations))
    circuit.h(range(rotations))
    return circuit.measure_all(inplace=False)


def repetition(distance, measurements):
    circuit, checks = QuantumCircuit(2 * distance - 1, measurements + distance), distance - 1
    circuit.h(0)
    circuit.t(0)
    circuit.h(0)
    circuit.cx(range(checks), range(1, distance))
    for bit in range(measurements):
        qubit = bit % checks
        circuit.cx([qubit, qubit + 1], distance + qubit)
        circuit.measure(distance + qubit, bit)
        circuit.reset(distance + qubit)
    circuit.measure(range(distance), range(measurements, measurements + distance))
    return circuit


def scrambled(width, gates, rotations):
    rng, circuit = np.random.default_rng(0), QuantumCircuit(width)
    for k in range(gates):
        a, b = rng.choice(width, 2, replace=False).tolist()
        circuit.h(a)
        circuit.cx(a, b)
        if k % (gates // rotations) == 0:
            circuit.t(b)
    return circuit.measure_all(inplace=False)


def main():
    jobs = [(ghz(n), None) for n in (1000, 2000)] + [(ghz(n), noisy()) for n in (700, 1400)]
    jobs += [(repetition(*sizes), noisy()) for sizes in [(9, 1000), (9, 2500), (300, 6000)]]
    jobs += [(scrambled(*sizes), noisy()) for sizes in [(50, 8000, 10), (500, 4000, 10)]]
    jobs += [(scrambled(12, 2000, 700), noisy())]
    rows, given = [], (forecast.READ_WORK, forecast.CHANNEL_WORK)
    for circuit, model in jobs:
        backend, scripts = NumuBackend(method="near_clifford", noise_model=model), []
        experiment = backend._experiments(circuit, backend.options.for_run({}))[0]
        for forecast.READ_WORK, forecast.CHANNEL_WORK in [(1, 0), (0, 1), given]:
            scripts.append(METHODS["near_clifford"].compile_anew(experiment).program.script)
        command, script = [sys.executable, "-c", MEASURE, compiler.__file__], scripts[-1]
        output = subprocess.check_output(command, input=script.text, text=True)
        optimising, lowering, nbytes = map(float, output.split())
        terms = script.lowering / forecast.TERM_WORK
        rows.append((scripts[0].optimising, scripts[1].optimising, terms, optimising + lowering))
        print(
            f"{circuit.num_qubits:5} qubits, forecast/true: "
            f"optimising {script.optimising / SECOND:.2f}/{optimising:.2f} s, "
            f"lowering {script.lowering / SECOND:.2f}/{lowering:.2f} s, "
            f"{script.nbytes / 1e6:.0f}/{nbytes / 1e6:.0f} MB, {terms:.1e} terms"
        )
        rows[-1] += (nbytes - script.nbytes + forecast.TERM_BYTES * terms,)
    table = np.array(rows)
    fitted = nnls(table[:, :3] / (SECOND * table[:, 3:4]), np.ones(len(table)))[0]
    many = table[table[:, 2] > 1e6]
    print("READ_WORK, CHANNEL_WORK, TERM_WORK:", fitted)
    print("TERM_BYTES, at most:", (many[:, 4] / many[:, 2]).max())


if __name__ == "__main__":
    main()
