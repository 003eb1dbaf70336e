"""Marking kernels, the statuses that they return, and compiling or loading entries.

A `kernel` is callable from other kernels only. It never allocates, so it is compiled without
Numba's reference counting. An entry is a kernel compiled to a C function of structs: Python calls
it without the GIL, and other entries call it by address, so each compiles only when needed.
"""

import contextlib
import gc
import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import llvmlite
import numba
import numpy as np
from numba.extending import intrinsic

from qiskit_numu.jit import cache
from qiskit_numu.jit import numba_internals as internals
from qiskit_numu.jit.bounds import CHECKED
from qiskit_numu.jit.numba_internals import cgutils, link_only
from qiskit_numu.threads import forks

Function = TypeVar("Function", bound=Callable[..., Any])

# What a kernel that works on a step of a program returns. From GROW on, Python has to act. After
# AGAIN, GROW and PAUSE the current step runs again, and picks up where it stopped.
NEXT, AGAIN = 0, 1
GROW = 2  # a buffer is too small
PAUSE = 3  # the counted work has passed its deadline
CALL_HOST = 4  # Python carries out this step
ASK_USER = 5  # an unraveling that the user wrote has to choose
DONE = 6  # the program has ended
NO_CONVERGENCE = 7  # a matrix decomposition failed
ENDLESS = 8  # a loop of the circuit has repeated too often
NO_TRACE = 9  # truncation has left an MPDO without a trace
RECORD_ENTANGLEMENT = 10  # Python finishes a snapshot, with the entanglement of every bond

_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
# The settings of Numba that change the code which it makes.
_SETTINGS = ("OPT", "CPU_NAME", "ENABLE_AVX", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK")


def kernel(function: Function) -> Function:
    """Mark a function as compiled code."""
    return link_only(function, **_OPTIONS)


def inlined(function: Function) -> Function:
    """Mark a function as a kernel so short that a call would cost as much as its body."""
    return link_only(function, forceinline=True, **_OPTIONS)


def by_scalar(pure: Any, density: Any) -> Any:
    """Join two kernels into one: `pure` if its first argument is complex, `density` if real."""
    return _forwarding(lambda first: density if first.scalar == numba.float64 else pure)


def by_struct(declaration: Callable[..., Any]) -> Any:
    """Declare a kernel that has a body for each class of struct in its first argument.

    `@declared.register(SomeStruct)` marks a function as that body, and as a kernel.
    """
    bodies: dict[type, Any] = {}
    declared = _forwarding(lambda first: bodies[first.struct])
    declared.__doc__ = declaration.__doc__
    declared.register = lambda struct: lambda body: bodies.setdefault(struct, kernel(body))
    return declared


def _forwarding(choose: Callable[[Any], Any]) -> Any:
    """A call of the kernel that `choose` picks, while compiling, for the first argument's type."""

    @intrinsic
    def forward(typing: Any, *given: Any) -> Any:
        chosen = typing.resolve_value_type(choose(given[0]))
        signature = typing.resolve_function_type(chosen, given, {})

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            function = context.get_function(chosen, signature)
            context.add_linking_libs(function.libs)
            return function(builder, cgutils.unpack_tuple(builder, args[0]))

        return signature.return_type(numba.types.StarArgTuple.from_types(given)), emit

    return forward


class Entry(NamedTuple):
    """A compiled function: `call` takes the addresses of its structs and returns an integer."""

    call: Callable[..., int]
    address: int
    owner: object  # keeps the machine code alive


_entries: dict[tuple[Any, ...], Entry] = {}
_lock = threading.RLock()
_said: set[str] = set()


def entry(function: Callable[..., int], *structs: Any) -> Entry:
    """Load or compile a module's plain function whose parameters have the given struct types."""
    key = (function, *structs)
    if key not in _entries:
        with forks.working(however_long=True), _lock:
            if key not in _entries:
                address, owner = _load_or_compile(function, structs)
                call = internals.caller(address, [each.size for each in structs], CHECKED)
                _entries[key] = Entry(call, address, owner)
    return _entries[key]


def _load_or_compile(function: Callable[..., int], structs: tuple[Any, ...]) -> tuple[int, object]:
    """Return the address of the machine code, and its owner."""
    name = _cache_name(function, structs)
    if name is None:
        return internals.locate(_compile(function, structs))
    if loaded := _load(name):
        return loaded
    with cache.turn(name):
        if loaded := _load(name):
            return loaded
        compiled = _compile(function, structs)
        if (code := internals.dump_code(compiled)) and not cache.store(name, code):
            _say("the kernels could not be kept. Set NUMBA_CACHE_DIR to a folder with room.")
        return internals.locate(compiled)


def _load(name: str) -> tuple[int, object] | None:
    return internals.link_code(code) if (code := cache.load(name)) else None


def _cache_name(function: Callable[..., int], structs: tuple[Any, ...]) -> str | None:
    """A name that changes whenever the machine code could, or None if an input is unknown."""
    top, processor = sys.modules[function.__module__.partition(".")[0]], internals.processor()
    if not (hasattr(top, "__path__") and processor) or "<" in function.__qualname__:
        return None  # a script or a closure has no sources that are known to be its own
    others = [] if __name__.startswith(f"{top.__name__}.") else top.__path__  # such as the tests
    sources = cache.package_digest(), [cache.folder_digest(Path(each)) for each in others]
    tools = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
    settings = [CHECKED, *(getattr(numba.config, name, None) for name in _SETTINGS)]
    inputs = (function.__module__, sources, [*map(_layout, structs)], tools, settings, processor)
    return f"{function.__qualname__}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]}"


def _layout(kind: Any) -> object:
    """A type's name, and for a struct those of all its fields."""
    fields = getattr(kind, "fields", {})
    return str(kind), [(name, _layout(field)) for name, (_, field) in fields.items()]


@cache.compiling()
def _compile(function: Callable[..., int], structs: tuple[Any, ...]) -> Any:
    _say("compiling kernels. This takes up to half a minute, once for each method.")
    # Kernels work on bare pointers, and cannot run as Python.
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    was_collecting = gc.isenabled()
    gc.disable()  # compiling makes millions of objects, and keeps nearly all
    try:
        return numba.cfunc(numba.int64(*structs), **_OPTIONS)(function)
    except Exception as error:
        if disabled:
            raise RuntimeError(
                "qiskit-numu could not compile its kernels with NUMBA_DISABLE_JIT set. Unset it."
            ) from error
        if not internals.IS_TESTED:
            raise RuntimeError(internals.UNSUPPORTED) from error
        raise
    finally:
        numba.config.DISABLE_JIT = disabled
        if was_collecting:
            gc.enable()


def _say(news: str) -> None:
    """Tell the user something, once in a process."""
    if news not in _said and sys.stderr is not None:
        _said.add(news)
        with contextlib.suppress(OSError, ValueError):  # a full disk, or a closed stream
            print(f"qiskit-numu: {news}", file=sys.stderr, flush=True)
