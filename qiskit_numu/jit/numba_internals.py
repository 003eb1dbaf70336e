"""All use of Numba's internals: compiling kernels, and saving, loading and calling their code.

Numba optimises and assembles every function together with all that it calls, so a kernel eight
calls deep is compiled eight times, and again for each constant passed to it. Our kernels never run
on their own, so `link_only` leaves that to the entry, which compiles several times sooner.

With a Numba that lacks the hooks for this, kernels compile the ordinary way. With one that cannot
save code, they compile in every process. If that fails too, the error names a Numba that works.
"""

import contextlib
import ctypes
import pickle
import re
import traceback
from collections.abc import Callable
from typing import Any

import numba

_PREFIX = len("cfunc.")  # a C function's name is this, and the name of the function that it wraps
_NEWEST_TESTED = (0, 68)
_RELEASE = re.match(r"(\d+)\.(\d+)", numba.__version__)  # a build such as "0+untagged" names none
IS_TESTED = _RELEASE is not None and tuple(map(int, _RELEASE.groups())) <= _NEWEST_TESTED
UNSUPPORTED = (
    f"qiskit-numu does not work with Numba {numba.__version__}. Upgrade qiskit-numu, or run "
    f'pip install "numba=={_NEWEST_TESTED[0]}.{_NEWEST_TESTED[1]}.*"'
)

try:
    from numba.core import cgutils as cgutils
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import CPUDispatcher, cpu_target
    from numba.core.typing import templates as templates
except ImportError as error:
    raise ImportError(UNSUPPORTED) from error


# Passes for what no kernel has: closures, `with`, array expressions and Numba's own inlining.
_NEEDLESS_PASSES = frozenset(
    {"WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "RewriteDynamicRaises"}
    | {"MakeFunctionToJitFunction", "InlineInlinables", "FindLiterallyCalls", "LiteralUnroll"}
    | {"LiteralPropagationSubPipelinePass", "InlineOverloads", "NopythonRewrites"}
    | {"DeadBranchPrune", "NoPythonSupportedFeatureValidation"}
)
_HOOKS = ("finalize", "_get_module_for_linking", "_optimize_functions")


class _LinkOnlyLibrary(JITCodeLibrary):
    """The unoptimised code of one kernel. Its callees are linked in only when an entry is built."""

    def finalize(self) -> None:
        self._finalized = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _get_module_for_linking(self) -> Any:
        kernels, others = [self], dict[Any, None]()
        for kernel in kernels:  # the list grows on the way
            for library in kernel._linking_libraries:
                if not isinstance(library, _LinkOnlyLibrary):
                    others[library] = None
                elif library not in kernels:
                    kernels.append(library)
        joined = self._final_module.clone()
        for kernel in kernels[1:]:
            joined.link_in(kernel._final_module, preserve=True)
        for library in others:  # Numba's own come last: the linker takes only what is called
            joined.link_in(library._get_module_for_linking(), preserve=True)
        for function in joined.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        return joined


class _LinkOnlyCompiler(Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _NEEDLESS_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _LinkOnlyLibrary(context.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        handle = object().__sizeof__  # Numba files the code under any distinct built-in function
        context.insert_user_function(handle, result.fndesc, [result.library])
        return result._replace(entry_point=handle)


class _LinkOnlyDispatcher(CPUDispatcher):
    def get_call_template(self, args: Any, keywords: Any) -> Any:
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), keywords)

    def __call__(self, *_: Any) -> None:
        raise TypeError(f"{self.py_func.__qualname__} runs only inside a kernel.")


def link_only(function: Any, **options: Any) -> Any:
    """Like `numba.njit`, for a function that only compiled code calls."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "nopython": True}
    if not all(hasattr(JITCodeLibrary, hook) for hook in _HOOKS):
        return numba.jit(function, **options)
    return _LinkOnlyDispatcher(function, targetoptions=options, pipeline_class=_LinkOnlyCompiler)


def processor() -> object:
    """The system, the processor and the features of it that Numba compiles for, or None."""
    try:
        return cpu_target.target_context.codegen().magic_tuple()
    except AttributeError:
        return None


def dump_code(compiled: Any) -> bytes | None:
    """The machine code of a `numba.cfunc`, or None if it is of no use to another process."""
    try:
        if compiled._library.has_dynamic_globals:
            return None
        return pickle.dumps((compiled._library.serialize_using_object_code(), compiled.native_name))
    except (AttributeError, TypeError):
        return None


def link_code(code: bytes) -> tuple[int, object] | None:
    """Load what `dump_code` gave, and return what `locate` would, or None if this Numba cannot.

    Numba's own cache would first import its whole library of functions, which no entry links to.
    """
    serialized, name = pickle.loads(code)
    try:
        with global_compiler_lock:
            library = cpu_target.target_context.codegen().unserialize_library(serialized)
            return _inner_address(library, name), library
    except (AttributeError, TypeError):
        return None


def locate(compiled: Any) -> tuple[int, object]:
    """The address of the function inside a `numba.cfunc`, and the owner of its code.

    The C function around it would swallow exceptions.
    """
    return _inner_address(compiled._library, compiled.native_name), compiled


def _inner_address(library: Any, name: str) -> int:
    """The address of the function in a C wrapper, if Numba names and calls it as we expect."""
    address = library.get_pointer_to_function(name[_PREFIX:])
    if not address or not (IS_TESTED or _has_known_convention()):
        raise RuntimeError(UNSUPPORTED)
    return int(address)


def _has_known_convention() -> bool:
    """Whether a function returns a status, and first takes the places of its result and error."""
    try:
        kind = cpu_target.target_context.call_conv.get_function_type(numba.int64, (numba.float64,))
        return (str(kind.return_type), len(kind.args), str(kind.args[2])) == ("i32", 3, "double")
    except (AttributeError, TypeError):
        return False


def raise_here(context: Any, builder: Any, kind: type, message: str) -> None:
    """Emit an exception that names the kernel and the line being compiled."""
    stack = (level for level, _ in traceback.walk_stack(None))
    lowering = next((each for each in stack if each.f_code.co_name == "lower_inst"), None)
    with contextlib.suppress(AttributeError, KeyError):
        own = lowering.f_locals["self"]  # type: ignore[union-attr]
        message += f", in {own.fndesc.modname}.{own.fndesc.qualname}, line {own.loc.line}"
    context.call_conv.return_user_exc(builder, kind, (f"{message}.",))


class _Raised(ctypes.Structure):
    _fields_ = (("pickled", ctypes.c_void_p), ("size", ctypes.c_int32))


def caller(address: int, sizes: list[int], with_bounds: bool) -> Callable[..., int]:
    """A function that calls compiled code with the addresses of structs of these sizes."""
    words = len(sizes) * (3 if with_bounds else 1)
    function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * (2 + words))(address)

    def call(*structs: Any) -> int:
        result, raised = ctypes.c_int64(), ctypes.POINTER(_Raised)()
        if with_bounds:
            spans = [(at, at, at and at + size) for at, size in zip(structs, sizes, strict=True)]
            structs = sum(spans, ())
        if function(ctypes.byref(result), ctypes.byref(raised), *structs):
            kind, args, _ = pickle.loads(ctypes.string_at(raised[0].pickled, raised[0].size))
            raise kind(*args or ())
        return result.value

    return call
