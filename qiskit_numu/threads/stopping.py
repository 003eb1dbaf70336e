"""Lets planning and compiling end with their job, and keeps their trials within its memory.

That work is plain Python, many calls deep. It finds its job's limits in a context variable, so
that they need not be passed through every call.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

Item = TypeVar("Item")

_ITEMS_PER_CHECK = 256
_FEW_BYTES = 2**20  # so few are not held against the limit


class Limits(NamedTuple):
    """`check` raises if the job has stopped, and `require` if so many bytes would not fit."""

    check: Callable[[], None] = lambda: None
    require: Callable[[int], None] = lambda size: None

    def fits(self, size: int) -> bool:
        """Whether `require` would let so many bytes pass."""
        try:
            self.require(size)
        except MemoryError:
            return False
        return True


_NO_LIMITS = Limits()
_limits = ContextVar("limits", default=_NO_LIMITS)
present_limits = _limits.get


@contextlib.contextmanager
def within(limits: Limits) -> Iterator[None]:
    """Hold this thread's work to some limits."""
    token = _limits.set(limits)
    try:
        yield
    finally:
        _limits.reset(token)


def stoppable(items: Iterable[Item]) -> Iterator[Item]:
    """The same items, for a long loop that is to end when its job does."""
    for count, item in enumerate(items, 1):
        if count % _ITEMS_PER_CHECK == 0:
            present_limits().check()
        yield item


def allow(nbytes: int) -> None:
    """Raise if the job has stopped, or if its next step's bytes would not fit."""
    present_limits().check()
    if nbytes > _FEW_BYTES:
        present_limits().require(nbytes)
