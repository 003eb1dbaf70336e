"""The primitives of IBM's runtime, run by this simulator. Nothing here contacts a service.

Each primitive subclasses IBM's, and `primitive.py` takes the place of the service. The sampler and
the executor (`executor.py`) draw real randomisations and shots. The estimator (`estimator.py`)
computes the limit of infinitely many: `boxing.py` groups a circuit's gates into layers, `limit.py`
averages their random Paulis into one circuit with channels, `mitigation.py` does so for each noise
factor, and `estimate.py` makes the result from the simulated values. Start at `Estimator.run`.

The words are IBM's. A *box* holds one layer of gates or measurements, and its *dressing* is the
one-qubit gates beside the layer, which absorb the random Paulis of a twirl. A *samplex* draws the
angles of those gates for a *template* circuit. ZNE is zero-noise extrapolation, PEA and PEC are
probabilistic error amplification and cancellation, and TREX is twirled readout error extinction.
"""

import re
from importlib import metadata

# This package calls a few private parts of IBM's packages, so it checks their versions before it
# imports them. These are the oldest that fit. Later ones must have the same first two numbers.
_OLDEST = {"qiskit-ibm-runtime": "0.52.1", "qiskit-mitigation": "0.1.1", "samplomatic": "0.21.0"}


def check_versions() -> None:
    """Raise an ImportError if a package is missing, or of another version."""
    for name, oldest in _OLDEST.items():
        try:
            found = metadata.version(name)
        except metadata.PackageNotFoundError:
            found = "none"
        wanted, have = ([*map(int, re.findall(r"\d+", each)[:3])] for each in (oldest, found))
        if have[:2] != wanted[:2] or have < wanted:
            raise ImportError(
                f"qiskit_numu.runtime needs {name}>={oldest},<{wanted[0]}.{wanted[1] + 1}, but "
                f'{found} is installed. In a clone of qiskit-numu, run: pip install ".[runtime]"'
            )


check_versions()

# ruff: noqa: E402
from qiskit_ibm_runtime import (
    EstimatorOptions,
    ExecutorOptions,
    NoiseLearnerV3Options,
    QuantumProgram,
    SamplerOptions,
)

from qiskit_numu.runtime.estimator import Estimator
from qiskit_numu.runtime.executor import Executor, Sampler
from qiskit_numu.runtime.learner import NoiseLearnerV3
from qiskit_numu.runtime.session import Batch, Session

EstimatorV2, SamplerV2 = Estimator, Sampler

__all__ = [
    "Batch",
    "Estimator",
    "EstimatorOptions",
    "EstimatorV2",
    "Executor",
    "ExecutorOptions",
    "NoiseLearnerV3",
    "NoiseLearnerV3Options",
    "QuantumProgram",
    "Sampler",
    "SamplerOptions",
    "SamplerV2",
    "Session",
]
