"""A Qiskit backend for noisy circuits, with seven methods and a planner to choose among them.

A job passes through the folders in this order. `provider` has the backend, and checks the options.
`frontend` turns the circuit and its `noise` into a flat list of gates and channels. The `planner`
chooses one of the `methods`, which compiles that list into a program. `execution` runs batches of
trajectories of that program, and `results` adds up what they give.

Start at `NumuBackend.run` in `provider/backend.py`, or for the physics at `methods/mps`.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from qiskit_numu.frontend.states import MatrixProductDensity, MatrixProductState
from qiskit_numu.noise.channels import (
    amplitude_damping,
    bit_flip,
    bit_phase_flip,
    depolarizing,
    lindblad_channel,
    phase_flip,
    thermal_relaxation,
)
from qiskit_numu.noise.model import KrausNoiseModel
from qiskit_numu.provider.backend import NumuBackend
from qiskit_numu.provider.estimator import NumuEstimator
from qiskit_numu.provider.gradient import NumuEstimatorGradient
from qiskit_numu.provider.job import NumuJob
from qiskit_numu.provider.records import Entanglement, ExpectationValues, Truncation
from qiskit_numu.provider.result import NumuResult
from qiskit_numu.provider.sampler import NumuSampler
from qiskit_numu.provider.trajectories import Trajectories
from qiskit_numu.unravelings.interface import Rotated, Unraveling
from qiskit_numu.unravelings.quantities import (
    effective_schmidt_rank,
    optimal_mixing,
    post_channel_non_unitarity,
)
from qiskit_numu.version import VERSION

if TYPE_CHECKING:
    from qiskit_numu.lindblad.model import Lindbladian
    from qiskit_numu.studies.circuits import brickwork_circuit

__version__ = VERSION

__all__ = [
    "Entanglement",
    "ExpectationValues",
    "KrausNoiseModel",
    "Lindbladian",
    "MatrixProductDensity",
    "MatrixProductState",
    "NumuBackend",
    "NumuEstimator",
    "NumuEstimatorGradient",
    "NumuJob",
    "NumuResult",
    "NumuSampler",
    "Rotated",
    "Trajectories",
    "Truncation",
    "Unraveling",
    "amplitude_damping",
    "bit_flip",
    "bit_phase_flip",
    "brickwork_circuit",
    "depolarizing",
    "effective_schmidt_rank",
    "lindblad_channel",
    "optimal_mixing",
    "phase_flip",
    "post_channel_non_unitarity",
    "thermal_relaxation",
]


def __getattr__(name: str) -> Any:
    """The backend's clients are loaded on first use, so that a simulation does not import them."""
    if name == "Lindbladian":
        return importlib.import_module(f"{__name__}.lindblad.model").Lindbladian
    if name not in ("studies", "brickwork_circuit"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    studies = importlib.import_module(f"{__name__}.studies")
    return studies if name == "studies" else studies.brickwork_circuit


# Pickles name a class by its module, and some hold `Rotated` or a function under these names.
for _name in ("engine", "engine.unravelings", "engine.quantities"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[__name__]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
