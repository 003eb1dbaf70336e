"""The time to a first result: with an empty cache of kernels, and in a later process.

python -m tests.benchmarks.start_up
"""

import os
import subprocess
import sys
import tempfile

from tests.benchmarks.timing import describe_machine, median_seconds

IMPORT = "import qiskit, qiskit.quantum_info, qiskit.providers\n"
RUN = """
from qiskit_numu import KrausNoiseModel, NumuBackend, amplitude_damping, brickwork_circuit
noise = KrausNoiseModel()
noise.add_layer_noise(amplitude_damping(0.2))
circuit = brickwork_circuit(4, 3, seed=0).measure_all(inplace=False)
NumuBackend(noise_model=noise, unraveling="numu").run(circuit).result().get_counts()
"""


def main():
    print(describe_machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as cache:

        def seconds(code, repeats):
            command, environment = (
                [sys.executable, "-c", code],
                os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""},
            )
            return median_seconds(
                lambda _: subprocess.run(command, env=environment, check=True), 0, repeats
            )

        print(f"First run, compilation included: {seconds(IMPORT + RUN, 1):.1f} s")
        later, bare = seconds(IMPORT + RUN, 7), seconds(IMPORT, 7)
        print(f"A later process: {later:.2f} s, {later - bare:.2f} s more than importing Qiskit")


if __name__ == "__main__":
    main()
