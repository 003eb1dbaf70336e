"""How much of a run is saved because trajectories share their histories."""

import math


def unshared(errors: float, trajectories: int) -> float:
    """The part of the work that comes after a trajectory's first fork, of `errors` expected."""
    shared = 1.0 if errors < 1e-9 else -math.expm1(-errors) / errors
    return 1.0 - shared * (1.0 - 1.0 / trajectories)
