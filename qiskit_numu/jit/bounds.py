"""How arrays and structs point to memory, and the switch that checks each access.

Ordinarily each is a bare pointer. With QISKIT_NUMU_CHECK_BOUNDS=1 it is three pointers: that one,
and the start and end of the buffer that it came from. These functions emit code for either form.
"""

import os
from typing import Any

from numba import types
from numba.extending import models

from qiskit_numu.jit.numba_internals import cgutils, raise_here

CHECKED = os.environ.get("QISKIT_NUMU_CHECK_BOUNDS", "") not in ("", "0")


def pointer_model(manager: Any, kind: Any) -> Any:
    """Numba's model of an array or a struct. A struct points to bytes."""
    pointer = types.CPointer(getattr(kind, "dtype", types.uint8))
    if not CHECKED:
        return models.PrimitiveModel(manager, kind, manager[pointer].get_value_type())
    ends = [("start", types.voidptr), ("end", types.voidptr)]
    return models.StructModel(manager, kind, [("pointer", pointer), *ends])


def bare(builder: Any, array: Any) -> Any:
    """The pointer alone."""
    return builder.extract_value(array, 0) if CHECKED else array


def bounded(builder: Any, pointer: Any, size: Any) -> Any:
    """An array whose buffer is the `size` bytes at a pointer."""
    if not CHECKED:
        return pointer
    ends = [cgutils.pointer_add(builder, pointer, at, cgutils.voidptr_t) for at in (0, size)]
    return cgutils.make_anonymous_struct(builder, [pointer, *ends])


def within(builder: Any, array: Any, pointer: Any) -> Any:
    """An array that starts at a pointer into the buffer of another."""
    if not CHECKED:
        return pointer
    ends = cgutils.unpack_tuple(builder, array, 3)[1:]
    return cgutils.make_anonymous_struct(builder, [pointer, *ends])


def check(context: Any, builder: Any, array: Any, pointer: Any, count: Any = 1) -> Any:
    """Raise IndexError unless `count` elements at a pointer lie in the array's buffer."""
    if CHECKED:
        count = cgutils.intp_t(count) if isinstance(count, int) else count
        ends = *cgutils.unpack_tuple(builder, array, 3)[1:], pointer, builder.gep(pointer, [count])
        start, end, first, last = (builder.ptrtoint(each, cgutils.intp_t) for each in ends)
        is_outside = cgutils.false_bit
        for low, high in ((start, first), (first, last), (last, end)):
            is_outside = builder.or_(is_outside, builder.icmp_unsigned(">", low, high))
        with builder.if_then(builder.and_(is_outside, cgutils.is_true(builder, count)), False):
            raise_here(context, builder, IndexError, "An access is outside its buffer")
    return pointer
