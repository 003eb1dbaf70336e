"""How large each sweep is: by default, in the paper, and in a smoke run."""

from typing import NamedTuple


class Size(NamedTuple):
    """The circuits of a sweep, each run once, and how their states are truncated."""

    qubits: int
    depth: int
    circuits: int
    caps: tuple[int, ...]
    bonds: int  # the central ones; an even number cancels the zigzag of the brickwork
    threshold: float = 1e-6

    def __str__(self):
        return (
            f"{self.qubits} qubits, {self.depth} layers, {self.circuits} circuits, "
            f"cap {max(self.caps)}, threshold {self.threshold:g}"
        )


# Most of the time goes to the claims that need it: the ranks, the crossovers, and NUMU's gain.
DEFAULT = {
    "geo": Size(30, 24, 64, (64,), 5),
    "rank": Size(100, 100, 250, (512,), 21),
    "rank-rotated": Size(100, 100, 50, (512,), 21),
    "rank-naive": Size(100, 24, 8, (512,), 21),
    "threshold": Size(32, 20, 32, (128,), 8),
    "depth": Size(32, 32, 16, (48, 96), 8),
    "gain": Size(32, 48, 64, (96, 192), 8),
    "wide": Size(56, 28, 40, (128, 256), 16),
    "crossover": Size(32, 20, 48, (40, 80), 8),
    "angles": Size(32, 24, 12, (32, 64), 8),
    # Late in the circuit, the MPDO's χ_eff is made of weights that a threshold of 1e-6 would drop.
    "mpdo": Size(16, 24, 4, (128, 256), 4, 1e-10),
}

_LARGE = Size(100, 100, 250, (256, 512), 21, 1e-10)
PAPER = {
    "geo": Size(30, 30, 2000, (64,), 5, 1e-10),
    "rank": _LARGE._replace(caps=(512,)),
    "rank-rotated": _LARGE._replace(caps=(512,)),
    "rank-naive": _LARGE._replace(depth=24, caps=(512,)),
    "threshold": _LARGE._replace(depth=20, circuits=32, caps=(512,)),
    "depth": _LARGE._replace(caps=(128, 256, 512)),
    "gain": _LARGE._replace(caps=(128, 256, 512)),
    "crossover": _LARGE._replace(depth=40),
    "wide": _LARGE,
    "angles": _LARGE._replace(caps=(512,)),
    "mpdo": Size(100, 40, 30, (512, 1024), 21, 1e-12),
}

QUICK = {
    name: size._replace(qubits=8, depth=6, circuits=5, caps=(4, 8)[-len(size.caps) :], bonds=2)
    for name, size in DEFAULT.items()
}

SIZES = {"default": DEFAULT, "paper": PAPER, "quick": QUICK}
TWO_QUBIT_STATES = {"default": 100_000, "paper": 100_000, "quick": 1000}
