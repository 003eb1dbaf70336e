"""Direct calls from kernels to the BLAS and LAPACK that SciPy ships.

Each routine takes Fortran's arguments in Fortran's order, but by value: letters as `ord("N")`,
and sizes and factors as plain numbers. The type of the first array chooses the routine: real or
complex. A LAPACK routine returns its `info`. Routines are linked by
name, so the compiled code can be cached.
"""

import importlib
import re
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from qiskit_numu.jit.bounds import CHECKED, bare, check
from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.numba_internals import cgutils
from qiskit_numu.jit.structs import PointerType

# A layout has a letter for each argument. Values: c letter, i integer, s scalar, d real. Arrays:
# p of scalars, r of reals, n of integers. Capitals are passed to the complex routine only.
_BY_VALUE = {"c": types.uint8, "i": types.int32, "d": types.float64}
_ARRAYS = {"p": None, "r": types.float64, "n": types.int32}
_PLAIN = ord("N")
_C_TYPES = {"c": "char", "i": "int", "n": "int", "d": "double", "r": "double"}


def _link(library: str, name: str, layout: str) -> None:
    """Make a routine known to kernels, if SciPy declares it exactly as they will call it."""
    module = importlib.import_module(f"scipy.linalg.cython_{library}")
    is_complex = name[0] == "z"
    codes = [code.lower() for code in layout if is_complex or code.islower()]
    codes += ["i"] if library == "lapack" else []  # `info`
    scalar = "double_complex" if is_complex else "double"
    c_types = _C_TYPES | {"s": scalar, "p": scalar}
    expected = f"void ({', '.join(f'{c_types[code]} *' for code in codes)})"
    found = _declaration(module.__pyx_capi__.get(name))
    if found != expected:
        raise RuntimeError(
            f"This build of SciPy declares the {library.upper()} routine {name} as {found}, but "
            f"qiskit-numu calls it as {expected}. Install a SciPy with 32-bit BLAS and LAPACK "
            "integers (LP64, not ILP64), such as the one on PyPI."
        )
    binding.add_symbol(f"numu_{name}", get_cython_function_address(module.__name__, name))


def _declaration(capsule: object) -> str:
    """The C type of a function that Cython exports, which is the name of its capsule."""
    quoted = re.search(r'"(.*)"', repr(capsule))
    if quoted is None:
        return "missing"
    return re.sub(r"\w+cython_(blas|lapack)_d\b", "double", quoted[1]).replace("__pyx_t_", "")


def _routine(
    library: str, real: str, complex_: str, layout: str, lengths: Callable[..., Any]
) -> Any:
    """A kernel that calls the real or the complex routine.

    `lengths` serves the bounds check. From the letter and integer arguments, it gives how many
    elements of each array the routine may use.
    """
    names = {types.float64: real, types.complex128: complex_}
    for name in names.values():
        _link(library, name, layout)

    @intrinsic
    def routine(_: Any, *given: Any) -> Any:
        scalar = next(kind.dtype for kind in given if isinstance(kind, PointerType))
        name, by_value = names[scalar], _BY_VALUE | {"s": scalar}

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            pointers = []
            values = cgutils.unpack_tuple(builder, args[0])
            arguments = list(zip(layout, given, values, strict=True))
            needed = _evaluate(context, builder, lengths, arguments) if CHECKED else {}
            for place, (code, kind, value) in enumerate(arguments):
                if code.isupper() and name == real:
                    continue
                if code.lower() in _ARRAYS:
                    element = context.get_data_type(_ARRAYS[code.lower()] or scalar)
                    pointer = builder.bitcast(bare(builder, value), element.as_pointer())
                    check(context, builder, value, pointer, needed.get(place))
                else:
                    value = context.cast(builder, value, kind, by_value[code.lower()])
                    pointer = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
            if library == "lapack":
                pointers.append(builder.bitcast(info, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, f"numu_{name}")
            builder.call(function, pointers)
            return builder.load(info)

        return types.int32(types.StarArgTuple.from_types(given)), emit

    return routine


def _evaluate(context: Any, builder: Any, lengths: Any, arguments: list[Any]) -> dict[int, Any]:
    """Emit a call of `lengths`, and return each by the place of its array in the arguments."""
    integers = [(value, kind) for code, kind, value in arguments if code in "ciI"]
    numbers = [context.cast(builder, value, kind, types.int64) for value, kind in integers]
    places = [place for place, (code, _, _) in enumerate(arguments) if code.lower() in _ARRAYS]
    signature = types.UniTuple(types.int64, len(places))(*[types.int64] * len(numbers))
    result = context.compile_internal(builder, lengths, signature, numbers)
    return dict(zip(places, cgutils.unpack_tuple(builder, result), strict=True))


@kernel
def _span(rows: int, columns: int, stride: int, trans: int = _PLAIN) -> int:
    """The length of a column-major matrix that is rows × columns after the operation `trans`."""
    rows, columns = (rows, columns) if trans == _PLAIN else (columns, rows)
    return (columns - 1) * stride + rows if rows and columns else 0


# fmt: off
gemm = _routine("blas", "dgemm", "zgemm", "cciiispipispi", lambda ta, tb, m, n, k, lda, ldb, ldc:
    (_span(m, k, lda, ta), _span(k, n, ldb, tb), _span(m, n, ldc)))
herk = _routine("blas", "dsyrk", "zherk", "cciidpidpi", lambda _, trans, n, k, lda, ldc:
    (_span(n, k, lda, trans), _span(n, n, ldc)))
heevd = _routine("lapack", "dsyevd", "zheevd", "ccipirpiRIni", lambda j, u, n, a, p, r, ints:
    (_span(n, n, a), n, p, r, ints))
gesdd = _routine("lapack", "dgesdd", "zgesdd", "ciipirpipipiRn", lambda _, m, n, a, u, v, room:
    (_span(m, n, a), min(m, n), _span(m, min(m, n), u), _span(min(m, n), n, v), room,  # job "S"
     min(m, n) * max(5 * min(m, n) + 5, 2 * (m + n) + 1), 8 * min(m, n)))
gesvd = _routine("lapack", "dgesvd", "zgesvd", "cciipirpipipiR", lambda _, j, m, n, a, u, v, room:
    (_span(m, n, a), min(m, n), _span(m, min(m, n), u), _span(min(m, n), n, v), room,
     5 * min(m, n)))
geqrt = _routine("lapack", "dgeqrt", "zgeqrt", "iiipipip", lambda m, n, block, lda, ldt:
    (_span(m, n, lda), _span(block, min(m, n), ldt), block * n))
trmm = _routine("blas", "dtrmm", "ztrmm", "cccciispipi", lambda s, u, t, d, m, n, lda, ldb:
    (_span(n, n, lda), _span(m, n, ldb)))  # side "R"
potrf = _routine("lapack", "dpotrf", "zpotrf", "cipi", lambda _, n, lda: (_span(n, n, lda),))
trtri = _routine("lapack", "dtrtri", "ztrtri", "ccipi", lambda u, d, n, lda: (_span(n, n, lda),))
trsm = _routine("blas", "dtrsm", "ztrsm", "cccciispipi", lambda s, u, t, d, m, n, lda, ldb:
    (_span(m, m, lda), _span(m, n, ldb)))  # side "L"
# fmt: on
