"""Structs that Python and kernels share, and the flat arrays and buffers that they point to.

A `Struct` subclass declares fields by annotation, after those of its base. Kernels receive it as
one address and use the fields by name, so a call costs the same however many there are. A struct
can also be indexed, as the first row of a table. Inside a kernel, an array field is a pointer: it
supports `a[i]` and `a[i:]`, has no length, and is checked only with the switch in `bounds`.

A *buffer* is a field for working memory whose size comes from a formula. It supports `len(buffer)`
and `buffer[start:]`, but not indexing. A kernel calls `take(buffer, count)` once, before its loops,
and gets a plain array. If the buffer is too short, the call from Python raises IndexError. With
bounds checked, that array ends after `count` elements, so a test shows if a kernel uses more.
"""

import ctypes
import functools
import operator
from struct import Struct as Layout
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import intrinsic, lower_builtin, models, register_model

from qiskit_numu.jit.bounds import CHECKED, bare, bounded, check, pointer_model, within
from qiskit_numu.jit.numba_internals import cgutils, raise_here, templates

Bytes = Annotated[np.ndarray, types.uint8]
Ints = Annotated[np.ndarray, types.int64]
Floats = Annotated[np.ndarray, types.float64]
ShortFloats = Annotated[np.ndarray, types.float32]
Complexes = Annotated[np.ndarray, types.complex128]
Scalars = Annotated[np.ndarray, None]  # complex for a pure state, real for a density operator
_BUFFER = "buffer"  # marks the annotation of a buffer
ByteBuffer = Annotated[np.ndarray, types.uint8, _BUFFER]
IntBuffer = Annotated[np.ndarray, types.int64, _BUFFER]
FloatBuffer = Annotated[np.ndarray, types.float64, _BUFFER]
Buffer = Annotated[np.ndarray, None, _BUFFER]  # of `Scalars`

# A field is one 64-bit word. With bounds checked, a pointer is followed by the two ends of its
# array. A buffer has one more word, its length.
_CODES, _POINTER_CODE = {int: "q", float: "d"}, "q16x" if CHECKED else "q"
_ELEMENTS = {complex: types.complex128, float: types.float64, np.float32: types.float32}
_addressof, _view = ctypes.addressof, (ctypes.c_char * 0).from_buffer
_TOO_SHORT = "qiskit-numu gave a kernel too little working memory. Please report this bug"


class Struct:
    """Fields start as zero. Assigning an array or a struct stores its address and keeps it."""

    _slots: ClassVar[dict[str, tuple[int, Any]]] = {}
    _offsets: ClassVar[dict[str, int]]  # in bytes
    _layout: ClassVar[Layout]
    _with_ends: ClassVar[frozenset[str]]  # the fields that store more than an address

    def __init_subclass__(cls) -> None:
        kinds = {name: kind for name, (_, kind) in cls._slots.items()} | cls.__annotations__
        cls._slots = {name: (slot, kind) for slot, (name, kind) in enumerate(kinds.items())}
        codes, cls._offsets = "", {}
        for name, kind in kinds.items():
            if hasattr(Struct, name):
                raise TypeError(f"A struct's field cannot be called {name!r}.")
            cls._offsets[name] = Layout(codes).size
            setattr(cls, name, _field(name, cls._offsets[name], kind))
            codes += _CODES.get(kind, _POINTER_CODE) + "8x" * _is_buffer(kind)
        cls._layout = Layout(codes)
        cls._with_ends = frozenset(name for name in kinds if CHECKED or _is_buffer(kinds[name]))

    def __init__(self, **fields: Any) -> None:
        slots, words = self._slots, [0] * len(self._slots)
        for name, value in fields.items():
            slot, kind = slots[name]
            words[slot] = value if kind is int or kind is float else address_of(value)
        self._memory: Any = bytearray(self._layout.pack(*words))
        self._kept = fields
        self.address = _addressof(_view(self._memory))
        for name in self._with_ends.intersection(fields):
            setattr(self, name, fields[name])

    def __getitem__(self, row: int) -> Self:
        return self.over(self.raw[row:])

    @classmethod
    def over(cls, table: np.ndarray) -> Self:
        """View an int64 array [row, field] as a table of structs."""
        struct = cls.__new__(cls)
        struct._memory, struct._kept, struct.address = table, {}, address_of(table)
        return struct

    @classmethod
    def table(cls, rows: int) -> Self:
        """A table of so many structs, all zero."""
        return cls.over(np.zeros((rows, cls._layout.size // 8), np.int64))

    @property
    def raw(self) -> np.ndarray:
        """The table as int64 [row, field]."""
        return np.frombuffer(self._memory, np.int64).reshape(-1, self._layout.size // 8)

    @property
    def columns(self) -> np.ndarray:
        """The table as an array of records, so that `columns["size"]` is that field of each row."""
        return np.frombuffer(self._memory, self._record_type())

    @classmethod
    @functools.cache
    def _record_type(cls) -> np.dtype:
        kinds = {name: kind for name, (_, kind) in cls._slots.items() if kind in _CODES}
        fields = {name: (_CODES[kind], cls._offsets[name]) for name, kind in kinds.items()}
        formats, offsets = zip(*fields.values(), strict=True)
        layout: Any = {"names": [*fields], "formats": formats, "offsets": offsets}
        return np.dtype(layout | {"itemsize": cls._layout.size})

    @classmethod
    @functools.cache
    def numba_type(cls, scalar: type = complex) -> "StructType":
        """The type that kernels see, when `Scalars` are `complex`, `float` or `np.float32`."""
        element = _ELEMENTS[scalar]

        def resolve(kind: Any) -> Any:
            if kind in (int, float):
                return types.int64 if kind is int else types.float64
            if isinstance(kind, type) and issubclass(kind, Struct):
                return kind.numba_type(scalar)
            array = PointerType(kind.__metadata__[0] or element)
            return BufferType(array) if _is_buffer(kind) else array

        fields = {name: (cls._offsets[name], resolve(k)) for name, (_, k) in cls._slots.items()}
        return StructType(cls, element, fields)


def address_of(value: np.ndarray | Struct) -> int:
    """Where a struct or a contiguous array starts; several times quicker than `array.ctypes`."""
    if isinstance(value, Struct):
        return value.address
    try:
        return _addressof(_view(value))  # type: ignore[arg-type]
    except TypeError:
        if not value.flags.c_contiguous:
            raise
        return value.ctypes.data  # it is read-only


def row_of(record: Any, module: str) -> type[Struct]:
    """The struct, for use in a module, whose integer fields are those of a named tuple."""
    members = {"__annotations__": dict.fromkeys(record._fields, int), "__module__": module}
    return type(f"{record.__name__}Row", (Struct,), members)


def _is_buffer(kind: Any) -> bool:
    return _BUFFER in getattr(kind, "__metadata__", ())


def _field(name: str, offset: int, kind: Any) -> property:
    word = Layout("d" if kind is float else "q")
    if kind in (int, float):
        return property(
            lambda self: word.unpack_from(self._memory, offset)[0],
            lambda self, value: word.pack_into(self._memory, offset, value),
        )

    length_offset = _is_buffer(kind) and offset + Layout(_POINTER_CODE).size

    def point(self: Struct, value: Any) -> None:
        self._kept[name] = value
        word.pack_into(self._memory, offset, start := address_of(value))
        if CHECKED:
            size = memoryview(value._memory if isinstance(value, Struct) else value).nbytes
            Layout("qq").pack_into(self._memory, offset + 8, start, start + size)
        if length_offset:
            word.pack_into(self._memory, length_offset, value.size)

    return property(lambda self: self._kept[name], point)


class PointerType(types.Type):
    """What an array field is inside a kernel."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = self.scalar = dtype
        self.size = dtype.bitwidth // 8  # of an element, in bytes
        super().__init__(f"{dtype}_pointer")


class StructType(types.Type):
    """What a struct is inside a kernel."""

    def __init__(self, struct: Any, scalar: Any, fields: dict[str, tuple[int, Any]]) -> None:
        self.struct, self.scalar, self.fields = struct, scalar, fields
        self.size = struct._layout.size  # of a row, in bytes
        super().__init__(f"{struct.__module__}.{struct.__name__}_{scalar}")


class BufferType(types.Type):
    """What a buffer is inside a kernel: an array of the type `array`, and its length."""

    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(f"{array.dtype}_buffer")


@register_model(BufferType)
def _buffer_model(manager: Any, kind: BufferType) -> Any:
    return models.StructModel(manager, kind, [("array", kind.array), ("length", types.int64)])


register_model(PointerType)(pointer_model)
register_model(StructType)(pointer_model)


@templates.infer_getattr
class _FieldTyping(templates.AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name][1] if name in struct.fields else None


@templates.infer_global(operator.getitem)
class _GetItemTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        base, index = args
        if isinstance(base, PointerType | BufferType) and isinstance(index, types.SliceType):
            return base(base, types.slice2_type)
        if isinstance(base, PointerType | StructType) and isinstance(index, types.Integer):
            return (base.dtype if isinstance(base, PointerType) else base)(base, types.int64)
        return None


@templates.infer_global(operator.setitem)
class _SetItemTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        base = args[0]
        return types.none(base, types.int64, base.dtype) if isinstance(base, PointerType) else None


@templates.infer_global(len)
class _LengthTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        return types.int64(*args) if isinstance(args[0], BufferType) else None


def _field_pointer(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    offset, kind = struct.fields[name]
    row = check(context, builder, value, bare(builder, value), struct.size)
    field = builder.gep(row, [cgutils.intp_t(offset)])
    return builder.bitcast(field, context.get_value_type(kind).as_pointer())


def _element(builder: Any, array: Any, index: Any) -> Any:
    return builder.gep(bare(builder, array), [index], inbounds=not CHECKED)


@extending.lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    return builder.load(_field_pointer(context, builder, struct, value, name))


@extending.lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    struct, given = signature.args
    value = context.cast(builder, args[1], given, struct.fields[name][1])
    builder.store(value, _field_pointer(context, builder, struct, args[0], name))


@lower_builtin(operator.getitem, StructType, types.Integer)
def _get_row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    offset = builder.mul(args[1], cgutils.intp_t(signature.args[0].size))
    return within(builder, args[0], builder.gep(bare(builder, args[0]), [offset]))


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(check(context, builder, args[0], _element(builder, *args)))


@lower_builtin(operator.getitem, PointerType, types.SliceType)
def _get_tail(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    start = context.make_helper(builder, signature.args[1], args[1]).start
    return within(builder, args[0], _element(builder, args[0], start))


@lower_builtin(operator.setitem, PointerType, types.Integer, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> None:
    builder.store(args[2], check(context, builder, args[0], _element(builder, *args[:2])))


@lower_builtin(len, BufferType)
def _buffer_length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


@lower_builtin(operator.getitem, BufferType, types.SliceType)
def _buffer_tail(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """A start outside the buffer, even a negative one, leaves a tail of length 0."""
    array, length = cgutils.unpack_tuple(builder, args[0], 2)
    start = context.make_helper(builder, signature.args[1], args[1]).start
    start = builder.select(builder.icmp_unsigned("<", start, length), start, length)
    rest = within(builder, array, builder.gep(bare(builder, array), [start]))
    return cgutils.make_anonymous_struct(builder, [rest, builder.sub(length, start)])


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


def _local(dtype: Any) -> Any:
    array = PointerType(dtype)

    @intrinsic(prefer_literal=True)
    def allocate(_: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, *_: Any) -> Any:
            kind, size = context.get_data_type(dtype), count.literal_value
            return bounded(builder, cgutils.alloca_once(builder, kind, size), size * array.size)

        return (array(count), emit) if isinstance(count, types.IntegerLiteral) else None

    return allocate


# Uninitialised arrays of a constant length, which live until the kernel that made them returns.
local_floats = _local(types.float64)
local_complexes = _local(types.complex128)


@intrinsic
def copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `count` elements or rows between arrays or tables of one type that do not overlap."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        length = args[2]  # in what the pointers point to, which for a table is bytes
        if isinstance(target, StructType):
            length = builder.mul(length, length.type(target.size))
        ends = [check(context, builder, each, bare(builder, each), length) for each in args[:2]]
        cgutils.raw_memcpy(builder, *ends, args[2], target.size)

    return (types.none(target, source, types.int64), emit) if target == source else None


@intrinsic
def as_bytes(_: Any, source: Any) -> Any:
    """The memory of an array or a table of structs."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return within(builder, args[0], builder.bitcast(bare(builder, args[0]), cgutils.voidptr_t))

    return PointerType(types.uint8)(source), emit


@intrinsic
def item_bytes(_: Any, source: Any) -> Any:
    """The size of an array's element, or of a table's row."""
    return types.int64(source), lambda *_: ir.IntType(64)(source.size)


@intrinsic
def call_entry(_: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the entry at an address with two structs."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, (types.int64, (first, second))
        callee = builder.inttoptr(args[0], convention.get_function_type(*kinds).as_pointer())
        status, result = convention.call_function(builder, callee, *kinds, args[1:])
        with builder.if_then(status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.int64(types.int64, first, second), emit


@intrinsic
def call_back(_: Any, address: Any) -> Any:
    """Call a Python function without arguments, at the address of its `ctypes` wrapper."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.call(builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), []).as_pointer()), [])

    return types.none(types.int64), emit
