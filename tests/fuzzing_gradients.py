"""Random gradients, to strain the kernels of reverse mode and to count the misses of their errors.

    QISKIT_NUMU_CHECK_BOUNDS=1 python -m tests.fuzzing_gradients --minutes 20

Parameters are shared and scaled, and often zero or Clifford angles. Up to 10 qubits, `heisenberg`
is compared with the exact gradient. Any other gradient is compared with a difference of values
along one parameter. With `--small`, the cases are those of `test_gradient_errors.py`, which have
every kind of instruction, and reach the methods that take differences.
"""

import _thread
import argparse
import itertools
import threading
import time
import traceback
import warnings
from collections import defaultdict

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp

from qiskit_numu import NumuBackend, NumuEstimator, NumuEstimatorGradient, amplitude_damping
from tests.fuzzing import random_graph
from tests.provider.test_gradient_errors import random_gradient

WIDTHS = {"heisenberg": (10, 10, 30, 120), "density_matrix": (6, 11), "statevector": (12, 21)}


def random_ansatz(width, is_noisy, rng):
    edges, depth = random_graph(width, rng), int(rng.choice([1, 2, 3, 6]))
    parameters = ParameterVector("t", int(rng.choice([2, 10, 3 * width * depth])))
    circuit, damping = QuantumCircuit(width), amplitude_damping(rng.choice([0.002, 0.1]))

    def angle():
        return rng.choice([1, 1, 1, 2, -3]) * parameters[int(rng.integers(len(parameters)))]

    style = rng.choice(["cx", "cz", "rzz", "crx"])
    for _ in range(depth):
        for qubit in range(width):
            getattr(circuit, rng.choice(["rx", "ry", "rz"]))(angle(), qubit)
        for k in rng.permutation(len(edges))[: 2 * width]:
            getattr(circuit, style)(*[angle()] * ("r" in style), *edges[k])
        for qubit in range(width * is_noisy):
            circuit.append(damping, [qubit])
    return circuit


def wide_gradient(seed, method):
    """Some entries of the true gradient, those that were found, and their reported error."""
    rng = np.random.default_rng(seed)
    width = int(rng.integers(3, rng.choice(WIDTHS[method]) + 1))
    circuit = random_ansatz(width, method != "statevector" and rng.random() < 0.7, rng)
    terms = []
    for _ in range(int(rng.choice([1, 3, 20]))):
        qubits = rng.permutation(width)[: rng.choice([1, 2, 3])].tolist()
        terms.append(("".join(rng.choice(list("XYZZ"), len(qubits))), qubits, rng.normal()))
    observable, size = SparsePauliOp.from_sparse_list(terms, width), circuit.num_parameters
    special = np.pi / 2 * rng.integers(rng.choice([1, 4]), size=size)
    point = np.where(rng.random(size) < rng.choice([0, 0.8, 1]), special, rng.normal(size=size))

    def gradient(method):
        backend = NumuBackend(method=method, max_memory_mb=rng.choice([200, 3000]))
        result = NumuEstimatorGradient(backend).run([circuit], [observable], [point]).result()
        return result.gradients[0], result.metadata[0]["error"]

    found, error = gradient(method)
    if method == "heisenberg" and width <= 10:
        return gradient("density_matrix")[0], found, error
    k, step = abs(found).argmax(), 1e-4 if method == "heisenberg" else 1e-6
    points = point + step * np.outer([1, -1, 2, -2], np.arange(size) == k)
    estimator = NumuEstimator(NumuBackend(method=method))
    data = estimator.run([(circuit, observable, points)], precision=1e-9).result()[0].data
    weights = np.array([8, -8, -1, 1]) / (12 * step)
    return data.evs @ weights, found[k], error + data.stds @ abs(weights)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=20.0)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seconds-each", type=float, default=10.0)
    parser.add_argument("--small", action="store_true")
    chosen = parser.parse_args()
    case, methods = wide_gradient, ["heisenberg", "heisenberg", *WIDTHS]
    if chosen.small:
        case, methods = random_gradient, ["mpdo", "trajectory", "automatic", "heisenberg"]
    warnings.simplefilter("ignore")
    deadline, rows, failures = time.monotonic() + 60 * chosen.minutes, defaultdict(list), 0
    for seed in itertools.count(chosen.first_seed):
        if time.monotonic() > deadline:
            break
        method = methods[seed % len(methods)]
        seconds = chosen.seconds_each if rows[method] else 600  # the first case compiles
        (timer := threading.Timer(seconds, _thread.interrupt_main)).start()
        try:
            truth, found, error = case(seed, method)
            timer.cancel()
        except (KeyboardInterrupt, MemoryError):
            continue
        except Exception:
            failures += 1
            print(f"Seed {seed} failed:", traceback.format_exc(limit=-2), flush=True)
            continue
        finally:
            timer.cancel()
        rows[method].append((wrong := np.max(abs(found - truth)), error, np.max(abs(truth))))
        if wrong > 3 * error + 1e-7:
            print(f"Seed {seed}, {method}: off by {wrong:.2g} with error {error:.2g}", flush=True)
    print(f"{seed - chosen.first_seed} cases were begun, and {failures} failed.")
    print("method, finished, missed, median of true / reported error, of reported error / gradient")
    for method, own in rows.items():
        wrong, error, largest = np.array(own).T
        ratios = np.median(wrong / (error + 1e-7)), np.median(error / (largest + 1e-300))
        print(method, len(own), (wrong > 3 * error + 1e-7).sum(), *(f"{r:.2g}" for r in ratios))
    return failures > 0


if __name__ == "__main__":
    raise SystemExit(main())
