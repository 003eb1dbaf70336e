"""The calls of clifft's compiler. As a script, it answers the requests that `child` sends.

It imports nothing of this package, so that it starts quickly.
"""

import functools
import os
import pickle
import sys
import threading
from typing import Any

import clifft

_WORTH_SCHEDULING = 8  # an active width below which the search for a better order cannot pay
_DENSE = ("rotation_promote", "rotation_neutral", "measure_active")  # effects that visit amplitudes


@functools.lru_cache(maxsize=1)  # so that the run reuses what the forecast optimised
def optimised(text: str) -> Any:
    """A circuit as clifft's module, which `clifft.lower` turns into a program."""
    module = clifft.trace(clifft.parse(text))
    clifft.default_hir_pass_manager().run(module)
    if clifft.active_width_trace(module)["peak"] >= _WORTH_SCHEDULING:
        passes = clifft.HirPassManager()
        passes.add(clifft.ActiveWidthSchedulePass())
        passes.run(module)
    return module


def shot_cost(text: str) -> tuple[int, int, float]:
    """The fields of a circuit's `ShotCost`."""
    trace = clifft.active_width_trace(module := optimised(text))
    pairs = zip(trace["widths"], trace["effects"], strict=True)
    visits = sum(2.0 ** min(width, 200) for width, effect in pairs if effect in _DENSE)
    visits += module.num_exp_vals * 2.0 ** min(trace["peak"], 200)
    return trace["peak"], module.num_ops, visits


def sample(program: Any, count: int, seed: int) -> tuple[Any, Any]:
    """The measurements and the expectation values of some shots, each with a row for a shot."""
    result = clifft.sample(program, count, seed=seed)
    return result.measurements, result.exp_vals


def _serve() -> None:
    """Read a circuit, and then answer each request on a thread of its own until the input ends."""
    text, lock = pickle.load(sys.stdin.buffer), threading.Lock()
    lowered = functools.cache(lambda: clifft.lower(optimised(text)))

    def answer(number: int, shots: tuple[int, int] | None) -> None:
        try:
            with lock:
                reply: Any = lowered() if shots else shot_cost(text)
            reply = sample(reply, *shots) if shots else reply
        except Exception as error:
            reply = error
        with lock:
            pickle.dump((number, reply), sys.stdout.buffer)
            sys.stdout.flush()

    while True:
        threading.Thread(target=answer, args=pickle.load(sys.stdin.buffer)).start()


if __name__ == "__main__":
    try:
        _serve()
    finally:
        os._exit(0)
