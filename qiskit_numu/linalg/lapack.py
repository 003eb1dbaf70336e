"""Direct calls from kernels to the BLAS and LAPACK that SciPy ships.

Each routine takes Fortran's arguments in Fortran's order, but by value: letters as `ord("N")`,
and sizes and factors as plain numbers. The real or complex routine is chosen by the first array.
A LAPACK routine returns its `info`. Routines are linked by name, which lets Numba cache the code.
"""

import importlib
import re
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from qiskit_numu.jit.structs import PointerType

# A layout has a letter for each argument. Values: c letter, i integer, s scalar, d real. Arrays:
# p of scalars, r of reals, n of integers. Capitals are passed to the complex routine only.
_BY_VALUE = {"c": types.uint8, "i": types.int32, "d": types.float64}
_ARRAYS = "prn"
_C_TYPES = {"c": "char", "i": "int", "n": "int", "d": "double", "r": "double"}


def _link(library: str, name: str, layout: str) -> None:
    """Make a routine known to kernels, if SciPy declares it exactly as they will call it."""
    module = importlib.import_module(f"scipy.linalg.cython_{library}")
    is_complex = name.startswith("z")
    codes = [code.lower() for code in layout if is_complex or code.islower()]
    codes += ["i"] if library == "lapack" else []  # `info`
    scalar = "double_complex" if is_complex else "double"
    expected = f"void ({', '.join(f'{_C_TYPES.get(code, scalar)} *' for code in codes)})"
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


def _routine(library: str, real: str, complex_: str, layout: str) -> Any:
    for name in (real, complex_):
        _link(library, name, layout)

    @intrinsic
    def routine(_: Any, *given: Any) -> Any:
        scalar = next(kind.dtype for kind in given if isinstance(kind, PointerType))
        name = complex_ if isinstance(scalar, types.Complex) else real

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            pointers = []
            values = cgutils.unpack_tuple(builder, args[0])
            for code, kind, value in zip(layout, given, values, strict=True):
                if code.isupper() and name == real:
                    continue
                if code.lower() not in _ARRAYS:
                    wanted = _BY_VALUE.get(code.lower(), scalar)
                    value = context.cast(builder, value, kind, wanted)
                    value = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(value, cgutils.voidptr_t))
            info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
            if library == "lapack":
                pointers.append(builder.bitcast(info, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, f"numu_{name}")
            builder.call(function, pointers)
            return builder.load(info)

        return types.int32(types.StarArgTuple.from_types(given)), emit

    return routine


gemm = _routine("blas", "dgemm", "zgemm", "cciiispipispi")
herk = _routine("blas", "dsyrk", "zherk", "cciidpidpi")
hetrd = _routine("lapack", "dsytrd", "zhetrd", "cipirrppi")
stedc = _routine("lapack", "dstedc", "dstedc", "cirrririni")
unmtr = _routine("lapack", "dormtr", "zunmtr", "ccciipippipi")
pstrf = _routine("lapack", "dpstrf", "zpstrf", "cipinndr")
gesdd = _routine("lapack", "dgesdd", "zgesdd", "ciipirpipipiRn")
gesvd = _routine("lapack", "dgesvd", "zgesvd", "cciipirpipipiR")
geqrf = _routine("lapack", "dgeqrf", "zgeqrf", "iipippi")
ungqr = _routine("lapack", "dorgqr", "zungqr", "iiipippi")
