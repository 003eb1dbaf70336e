"""Runs clifft in a child process, for circuits that take it long to compile.

Its compiler cannot be interrupted, and partly holds Python's global lock. Its programs cannot be
pickled, so the child draws the shots too. It is ended once nobody waits for it.
"""

import atexit
import contextlib
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

from qiskit_numu.threads.forks import after_fork
from qiskit_numu.threads.pool import spawn

_POLL_SECONDS, _IDLE_SECONDS = 0.02, 2.0
_children: dict[str, "_Child"] = {}  # by the circuit's text
_lock = threading.Lock()


class _Child:
    """A process that runs `compiler` for one circuit, and the replies that it owes, by number."""

    def __init__(self, text: str) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("compiler.py"))]
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        self.process: Any = Popen(command, stdin=PIPE, stdout=PIPE, env=env, start_new_session=True)
        self.owed: dict[int, Future[Any]] = {}
        self.asked, self.deadline = 0, 0.0
        spawn(self._listen)
        spawn(lambda: self._retire(text))
        self.send(text)

    def send(self, message: Any) -> None:
        with contextlib.suppress(OSError):  # it has died, which `ask` will notice
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()

    def _listen(self) -> None:
        with contextlib.suppress(EOFError, pickle.UnpicklingError), self.process.stdout as replies:
            while True:
                number, reply = pickle.load(replies)
                self.owed.get(number, Future()).set_result(reply)

    def _retire(self, text: str) -> None:
        while True:
            time.sleep(_POLL_SECONDS)
            with _lock:
                if not self.owed and time.monotonic() > self.deadline:
                    _children.pop(text, None)
                    break
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            self.process.stdin.close()


def ask(text: str, shots: tuple[int, int] | None, poll: Callable[[], None]) -> Any:
    """A circuit's `compiler.sample` for a count and a seed, or with None its `shot_cost`."""
    future = Future[Any]()
    with _lock:
        child = _children[text] = _children.get(text) or _Child(text)
        number = child.asked = child.asked + 1
        child.owed[number] = future
        child.send((number, shots))
    try:
        while not wait([future], _POLL_SECONDS).done:
            poll()
            if (code := child.process.poll()) is not None:
                raise RuntimeError(f"clifft's process ended with code {code}. Was memory short?")
    finally:
        child.deadline = time.monotonic() + _IDLE_SECONDS * future.done()
        del child.owed[number]
    if isinstance(reply := future.result(), Exception):
        raise reply
    return reply


def _disown() -> None:
    global _lock
    _lock = threading.Lock()
    _children.clear()


after_fork(_disown)
atexit.register(lambda: [child.process.kill() for child in list(_children.values())])
