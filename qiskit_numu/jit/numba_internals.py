"""Kernels that leave optimisation and code generation to their final caller.

Numba optimises and assembles every function together with all that it calls, so a kernel eight
calls deep is compiled eight times, and again for each constant passed to it. Our kernels never run
on their own, and skipping all that makes the first run several times shorter.

This is the only module that leans on Numba's internals, so it also turns machine code into bytes
and back. With a Numba that lacks them, kernels compile the ordinary way, and in every process.
"""

import pickle
from typing import Any

import numba
from numba.core import codegen, compiler, compiler_lock, registry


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


def link_only(function: Any, **options: Any) -> Any:
    """Like `numba.njit`, for a function that only compiled code calls."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "nopython": True}
    hooks = ("_optimize_final_module", "_finalize_final_module")
    if not all(hasattr(codegen.JITCodeLibrary, hook) for hook in hooks):
        return numba.jit(function, **options)
    return _LinkOnlyDispatcher(function, targetoptions=options, pipeline_class=_LinkOnlyCompiler)


def processor() -> object:
    """The system, the processor and the features of it that Numba compiles for."""
    return _codegen().magic_tuple()


def dump_code(compiled: Any) -> bytes | None:
    """The machine code of a `numba.cfunc`, or None if it is of no use to another process."""
    try:
        if compiled._library.has_dynamic_globals:
            return None
        return pickle.dumps((compiled._library.serialize_using_object_code(), compiled.native_name))
    except AttributeError:
        return None


def link_code(code: bytes) -> tuple[int, object]:
    """Load what `dump_code` gave, and return the function's address and the owner of its code.

    Numba's own cache would first import its whole library of functions, which no entry links to.
    """
    serialized, name = pickle.loads(code)
    with compiler_lock.global_compiler_lock:
        library = _codegen().unserialize_library(serialized)
        return library.get_pointer_to_function(name), library


def _codegen() -> Any:
    return registry.cpu_target.target_context.codegen()
