"""Working memory whose size comes from a formula, and the one way for a kernel to reach it.

A buffer is a field of a struct. Unlike an array, it knows its length and cannot be indexed. A
kernel calls `take(buffer, count)` once, before its loops, and gets a plain array. If a formula has
made the buffer too short, the call from Python raises IndexError, and nothing is overwritten.
`buffer[start:]` is the rest of a buffer, and `len(buffer)` its length.

With bounds checked, the array ends after `count` elements, however long the buffer is. So a test at
any size shows whether a kernel uses more than it takes.
"""

import operator
from typing import Annotated, Any

import numpy as np
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from qiskit_numu.jit.bounds import bare, bounded, within
from qiskit_numu.jit.numba_internals import cgutils, raise_here, templates

BUFFER = "buffer"  # marks the annotation of such a field
ByteBuffer = Annotated[np.ndarray, types.uint8, BUFFER]
IntBuffer = Annotated[np.ndarray, types.int64, BUFFER]
FloatBuffer = Annotated[np.ndarray, types.float64, BUFFER]
Buffer = Annotated[np.ndarray, None, BUFFER]  # of `Scalars`

_TOO_SHORT = "qiskit-numu gave a kernel too little working memory. Please report this bug"


class BufferType(types.Type):
    """What a buffer is inside a kernel: an array of the type `array`, and its length."""

    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(f"{array.dtype}_buffer")


@register_model(BufferType)
def _model(manager: Any, kind: BufferType) -> Any:
    return models.StructModel(manager, kind, [("array", kind.array), ("length", types.int64)])


@intrinsic
def take(_: Any, buffer: Any, count: Any) -> Any:
    """The first `count` elements of a buffer, as an array."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        array, length = cgutils.unpack_tuple(builder, args[0], 2)
        with builder.if_then(builder.icmp_unsigned(">", args[1], length), likely=False):
            raise_here(context, builder, IndexError, _TOO_SHORT)
        size = builder.mul(args[1], cgutils.intp_t(buffer.array.size))
        return bounded(builder, bare(builder, array), size)

    return buffer.array(buffer, types.int64), emit


@templates.infer_global(len)
class _LengthTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return types.int64(*args) if isinstance(args[0], BufferType) else None


@templates.infer_global(operator.getitem)
class _RestTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        is_rest = isinstance(args[0], BufferType) and isinstance(args[1], types.SliceType)
        return args[0](args[0], types.slice2_type) if is_rest else None


@lower_builtin(len, BufferType)
def _length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


@lower_builtin(operator.getitem, BufferType, types.SliceType)
def _rest(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A start outside the buffer, even a negative one, leaves a rest of length 0."""
    array, length = cgutils.unpack_tuple(builder, args[0], 2)
    start = context.make_helper(builder, signature.args[1], args[1]).start
    start = builder.select(builder.icmp_unsigned("<", start, length), start, length)
    rest = within(builder, array, builder.gep(bare(builder, array), [start]))
    return cgutils.make_anonymous_struct(builder, [rest, builder.sub(length, start)])
