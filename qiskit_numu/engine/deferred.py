"""Kernels that leave optimisation and code generation to their final caller.

Numba optimises and assembles every function together with all that it calls, so a kernel eight
calls deep is compiled eight times, and again for each constant passed to it. Our kernels never run
on their own, and skipping all that makes the first run several times shorter. This is the only
module that leans on Numba's internals; with a Numba that lacks them, it compiles the ordinary way.
"""

from typing import Any

import numba
from numba.core import caching, ccallback, codegen, compiler, registry


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The entry that links this library optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnlyCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _LinkOnlyLibrary(context.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        handle = object().__sizeof__  # Numba files the code under any distinct built-in function
        context.insert_user_function(handle, result.fndesc, [result.library])
        return result._replace(entry_point=handle)


class _LinkOnlyDispatcher(registry.CPUDispatcher):
    def get_call_template(self, args: Any, keywords: Any) -> Any:
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), keywords)

    def __call__(self, *_: Any) -> None:
        raise TypeError(f"{self.py_func.__qualname__} runs only inside a kernel.")


def deferred(function: Any, **options: Any) -> Any:
    """Like `numba.njit`, for a function that only compiled code calls."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "nopython": True}
    hooks = ("_optimize_final_module", "_finalize_final_module")
    if not all(hasattr(codegen.JITCodeLibrary, hook) for hook in hooks):
        return numba.jit(function, **options)
    return _LinkOnlyDispatcher(function, targetoptions=options, pipeline_class=_LinkOnlyCompiler)


class _PromptCache(caching.FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load without importing all of Numba's library of functions, which no entry links to."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def c_function(function: Any, signature: Any, cache: bool, **options: Any) -> Any:
    """Like `numba.cfunc`, but a third of a second quicker to load from the cache."""
    if not (cache and hasattr(caching.FunctionCache, "_load_overload")):
        return numba.cfunc(signature, cache=cache, **options)(function)
    compiled: Any = ccallback.CFunc(function, (signature.args, signature.return_type), {}, options)
    compiled._cache = _PromptCache(function)
    compiled.compile()
    return compiled
