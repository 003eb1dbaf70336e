"""Sweeps over circuits and noise, their analyses, and plots.

`sweep` runs the same random circuits at every combination of channel, rate, method, unraveling and
bond cap, and returns a `SweepResult` with one `SweepPoint` for each. The result checks convergence
in the bond cap, estimates the crossover rate, and can be saved and plotted. Start at `running.py`.
"""

from qiskit_numu.studies.circuits import brickwork_circuit
from qiskit_numu.studies.convergence import Convergence
from qiskit_numu.studies.crossover import Crossover
from qiskit_numu.studies.plots import (
    plot_angles,
    plot_convergence,
    plot_crossover,
    plot_depth,
    plot_distribution,
    plot_entanglement_map,
    plot_scaling,
)
from qiskit_numu.studies.point import SweepPoint
from qiskit_numu.studies.result import SweepResult
from qiskit_numu.studies.running import sweep
from qiskit_numu.studies.statistics import Curve, Estimate, Histogram

__all__ = [
    "Convergence",
    "Crossover",
    "Curve",
    "Estimate",
    "Histogram",
    "SweepPoint",
    "SweepResult",
    "brickwork_circuit",
    "plot_angles",
    "plot_convergence",
    "plot_crossover",
    "plot_depth",
    "plot_distribution",
    "plot_entanglement_map",
    "plot_scaling",
    "sweep",
]
