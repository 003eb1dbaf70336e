"""The primitives of IBM's runtime, run by this simulator. Nothing here contacts a service."""

from qiskit_numu.runtime.versions import check_versions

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
