"""Keeps BLAS from starting threads of its own beside the workers.

The thread count belongs to the whole process. While several limits are held the smallest applies,
and the user's own setting returns when the last is released.
"""

import functools
import threading
from typing import Any

from qiskit_numu.threads.forks import after_fork

_lock = threading.Lock()
_held: list[int] = []
_original: list[int] = []


@functools.cache
def libraries() -> list[Any]:
    """Find NumPy's and SciPy's BLAS, once.

    The search can deadlock with an import on another thread. So the thread that submits a job
    calls this before the job's own threads start.
    """
    import scipy.linalg.cython_lapack  # noqa: F401  (a library is found only once it is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class ThreadLimit:
    """A context in which BLAS uses at most `threads` threads, and never more than before."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def __enter__(self) -> "ThreadLimit":
        with _lock:
            if not _held:
                _original[:] = [library.get_num_threads() or 1 for library in libraries()]
            _held.append(self._threads)
            _apply()
        return self

    def change(self, threads: int) -> None:
        """Change the limit while the context is open."""
        if threads != self._threads:
            with _lock:
                _held[_held.index(self._threads)] = self._threads = threads
                _apply()

    def __exit__(self, *_: object) -> None:
        with _lock:
            _held.remove(self._threads)
            _apply()


def _apply() -> None:
    for library, original in zip(libraries(), _original, strict=True):
        threads = min([original, *_held])
        # OpenMP builds keep the count per thread, so ask rather than remember.
        if library.get_num_threads() != threads:
            _set(library, threads)


def _set(library: Any, threads: int) -> None:
    # From threadpoolctl 3.8, OpenBLAS heeds only the thread that set it last, until that lets go.
    # Here the first worker to start sets it and the last to finish restores it, under `_lock`.
    let_go = getattr(library, "clear_controlling_thread", None)
    if let_go is not None:
        let_go(force=True)
    library.set_num_threads(threads)
    if let_go is not None:
        let_go()


def _forget() -> None:
    global _lock
    _lock = threading.Lock()
    _held.clear()


after_fork(_forget)
