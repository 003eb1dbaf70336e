"""Direct calls from kernels to the BLAS and LAPACK that SciPy ships.

Each routine takes Fortran's arguments in Fortran's order, but by value: letters as `ord("N")`,
and sizes and factors as plain numbers. The real or complex routine is chosen by the first array.
A LAPACK routine returns its `info`. Routines are linked by name, which lets Numba cache the code.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from qiskit_numu.engine.records import PointerType

# How each argument is passed: c letter, i integer, s scalar, d real, p array. Capitals are passed
# to the complex routine only.
_BY_VALUE = {"c": types.uint8, "i": types.int32, "d": types.float64}


def _routine(library: str, real: str, complex_: str, layout: str) -> Any:
    for name in (real, complex_):
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
        binding.add_symbol(f"numu_{name}", address)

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
                if code.lower() != "p":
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
hetrd = _routine("lapack", "dsytrd", "zhetrd", "cipippppi")
stedc = _routine("lapack", "dstedc", "dstedc", "cipppipipi")
unmtr = _routine("lapack", "dormtr", "zunmtr", "ccciipippipi")
pstrf = _routine("lapack", "dpstrf", "zpstrf", "cipippdp")
gesdd = _routine("lapack", "dgesdd", "zgesdd", "ciipippipipiPp")
gesvd = _routine("lapack", "dgesvd", "zgesvd", "cciipippipipiP")
geqrf = _routine("lapack", "dgeqrf", "zgeqrf", "iipippi")
ungqr = _routine("lapack", "dorgqr", "zungqr", "iiipippi")
