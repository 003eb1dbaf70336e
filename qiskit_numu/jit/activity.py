"""When kernels were last compiled, for those who time a job. This module does not load Numba."""

import contextlib
import math
import time
from collections.abc import Iterator

_finished = -math.inf


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Mark the time in which a kernel is compiled. Only one is at a time."""
    global _finished
    _finished = math.inf
    try:
        yield
    finally:
        _finished = time.monotonic()


def has_compiled_since(moment: float) -> bool:
    """Whether a kernel has been in the compiler since this `time.monotonic()`."""
    return _finished > moment
