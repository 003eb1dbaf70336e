"""Sharing the tiles of one pass between threads."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from queue import Empty, SimpleQueue

from qiskit_numu.methods.dense.kernels.state import Dense, Share
from qiskit_numu.threads.pool import submit

_MOST_AT_ONCE = 1e6  # nanoseconds of counted work that a thread takes at a time


def run_tiles(
    kernel: Callable[..., int], dense: Dense, shares: Sequence[Share], poll: Callable[[], None]
) -> None:
    """Run the present pass, with a thread for each share. The first is the caller's, and polls."""
    tiles, firsts = dense.tiles, SimpleQueue[int]()
    size = max(1, int(tiles / max(dense.work / _MOST_AT_ONCE, 4 * len(shares))))
    for first in range(0, tiles, size):
        firsts.put(first)
    errors: list[BaseException] = []

    def work(share: Share, between: Callable[[], None] = lambda: None) -> None:
        try:
            while not errors:
                share.first = first = firsts.get_nowait()
                share.last = min(first + size, tiles)
                kernel(dense.address, share.address)
                between()
        except Empty:
            return
        except BaseException as error:
            errors.append(error)

    helpers = [submit(functools.partial(work, share)) for share in shares[1:tiles]]
    work(shares[0], poll)
    wait(helpers)
    if errors:
        raise errors.pop()
