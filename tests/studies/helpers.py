"""Small real sweeps, and points made from arrays whose answer is known."""

from functools import partial

import numpy as np

from qiskit_numu import amplitude_damping, brickwork_circuit, studies

FAMILY = partial(brickwork_circuit, 6, 5)


def small_sweep(**changes):
    arguments = {"family": FAMILY, "channels": amplitude_damping, "rates": [0.1, 0.3]}
    return studies.sweep(**{**arguments, "circuits": 4, "seed": 1, **changes})


def synthetic(values, rate=0.1, cap=None, capped_from=None, angles=None, unraveling="numu"):
    """Return a point whose χ_eff is [circuit, layer] or [circuit, trajectory, layer, bond]."""
    values = np.array(values, float)
    values = values[:, None, :, None] if values.ndim == 2 else values
    layers = np.arange(1, values.shape[2] + 1)
    return studies.SweepPoint(
        "damping",
        rate,
        "trajectory",
        unraveling,
        cap,
        seeds=tuple(range(len(values))),
        samples={"effective_rank": values},
        errors={},
        profiles={"effective_rank": values.mean(axis=(0, 1))},
        capped=1.0 * (layers >= (capped_from or np.inf)),
        angles=angles,
        metadata={"fidelity_estimate": 0.5 if capped_from else 1.0},
    )


def joined(*points):
    return studies.SweepResult(points, {})


def assert_same_points(first, second):
    assert len(first) == len(second)
    for a, b in zip(first, second, strict=True):
        assert (repr(a), a.seeds) == (repr(b), b.seeds)
        for name in ("samples", "errors", "profiles", "capped", "angles"):
            np.testing.assert_equal(getattr(a, name), getattr(b, name))
