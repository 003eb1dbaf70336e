"""Structs that Python and kernels share, and the flat arrays that they point to.

A `Struct` subclass declares fields by annotation, after those of its base. Kernels receive it as
one address and use the fields by name, so a call costs the same however many there are. An array
field is, inside a kernel, a bare pointer: it supports `a[i]` and `a[i:]`, and has no length and no
bounds check. A struct is indexable too, as the first row of a table.
"""

import ctypes
import functools
import operator
from struct import Struct as Layout
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

Bytes = Annotated[np.ndarray, types.uint8]
Ints = Annotated[np.ndarray, types.int64]
ShortInts = Annotated[np.ndarray, types.int32]
Floats = Annotated[np.ndarray, types.float64]
Complexes = Annotated[np.ndarray, types.complex128]
Scalars = Annotated[np.ndarray, None]  # complex for an MPS, real for an MPDO

_FIELD_BYTES = 8
_addressof, _view = ctypes.addressof, (ctypes.c_char * 0).from_buffer


class Struct:
    """Fields start as zero. Assigning an array or a struct stores its address and keeps it."""

    _slots: ClassVar[dict[str, tuple[int, Any]]] = {}
    _layout: ClassVar[Layout]

    def __init_subclass__(cls) -> None:
        kinds = {name: kind for name, (_, kind) in cls._slots.items()} | cls.__annotations__
        cls._slots = {name: (slot, kind) for slot, (name, kind) in enumerate(kinds.items())}
        codes = ["d" if kind is float else "q" for kind in kinds.values()]
        cls._layout = Layout("".join(codes))
        for name, (slot, kind) in cls._slots.items():
            setattr(cls, name, _field(name, slot * _FIELD_BYTES, kind))

    def __init__(self, **fields: Any) -> None:
        slots, words = self._slots, [0] * len(self._slots)
        for name, value in fields.items():
            slot, kind = slots[name]
            words[slot] = value if kind is int or kind is float else address_of(value)
        self._memory: Any = bytearray(self._layout.pack(*words))
        self._kept = fields
        self.address = _addressof(_view(self._memory))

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
        return cls.over(np.zeros((rows, len(cls._slots)), np.int64))

    @property
    def raw(self) -> np.ndarray:
        """The table as int64 [row, field]."""
        return np.frombuffer(self._memory, np.int64).reshape(-1, len(self._slots))

    @classmethod
    @functools.cache
    def numba_type(cls, scalar: type = complex) -> "StructType":
        """The type that kernels see, when `Scalars` are `complex` or `float`."""
        element = types.complex128 if scalar is complex else types.float64

        def resolve(kind: Any) -> Any:
            if kind in (int, float):
                return types.int64 if kind is int else types.float64
            if isinstance(kind, type) and issubclass(kind, Struct):
                return kind.numba_type(scalar)
            return PointerType(kind.__metadata__[0] or element)

        fields = {name: (slot, resolve(kind)) for name, (slot, kind) in cls._slots.items()}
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


def _field(name: str, offset: int, kind: Any) -> property:
    word = Layout("d" if kind is float else "q")
    if kind in (int, float):
        return property(
            lambda self: word.unpack_from(self._memory, offset)[0],
            lambda self, value: word.pack_into(self._memory, offset, value),
        )

    def point(self: Struct, value: Any) -> None:
        self._kept[name] = value
        word.pack_into(self._memory, offset, address_of(value))

    return property(lambda self: self._kept[name], point)


class PointerType(types.Type):
    """What an array field is inside a kernel."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = self.scalar = dtype
        super().__init__(f"{dtype}_pointer")


class StructType(types.Type):
    """What a struct is inside a kernel."""

    def __init__(self, struct: type, scalar: Any, fields: dict[str, tuple[int, Any]]) -> None:
        self.struct, self.scalar, self.fields = struct, scalar, fields
        super().__init__(f"{struct.__module__}.{struct.__name__}_{scalar}")


register_model(PointerType)(models.PointerModel)
register_model(StructType)(models.OpaqueModel)


@templates.infer_getattr
class _FieldTyping(templates.AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name][1] if name in struct.fields else None


@templates.infer_global(operator.getitem)
class _GetItemTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        base, index = args
        if isinstance(base, PointerType) and isinstance(index, types.SliceType):
            return base(base, types.slice2_type)
        if isinstance(base, PointerType | StructType) and isinstance(index, types.Integer):
            return (base.dtype if isinstance(base, PointerType) else base)(base, types.int64)
        return None


@templates.infer_global(operator.setitem)
class _SetItemTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        base = args[0]
        return types.none(base, types.int64, base.dtype) if isinstance(base, PointerType) else None


def _field_pointer(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    slot, kind = struct.fields[name]
    field = builder.gep(value, [cgutils.intp_t(slot * _FIELD_BYTES)])
    return builder.bitcast(field, context.get_value_type(kind).as_pointer())


@lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    return builder.load(_field_pointer(context, builder, struct, value, name))


@lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    struct, given = signature.args
    value = context.cast(builder, args[1], given, struct.fields[name][1])
    builder.store(value, _field_pointer(context, builder, struct, args[0], name))


@lower_builtin(operator.getitem, StructType, types.Integer)
def _get_row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    row_bytes = cgutils.intp_t(len(signature.args[0].fields) * _FIELD_BYTES)
    return builder.gep(args[0], [builder.mul(args[1], row_bytes)])


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(builder.gep(args[0], [args[1]], inbounds=True))


@lower_builtin(operator.getitem, PointerType, types.SliceType)
def _get_tail(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    start = context.make_helper(builder, signature.args[1], args[1]).start
    return builder.gep(args[0], [start], inbounds=True)


@lower_builtin(operator.setitem, PointerType, types.Integer, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> None:
    builder.store(args[2], builder.gep(args[0], [args[1]], inbounds=True))


def _local(dtype: Any) -> Any:
    @intrinsic(prefer_literal=True)
    def allocate(_: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, *_: Any) -> Any:
            return cgutils.alloca_once(builder, context.get_data_type(dtype), count.literal_value)

        is_constant = isinstance(count, types.IntegerLiteral)
        return (PointerType(dtype)(count), emit) if is_constant else None

    return allocate


# Uninitialised arrays of a constant length, which live until the kernel that made them returns.
local_floats = _local(types.float64)
local_complexes = _local(types.complex128)


@intrinsic
def copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `count` elements between arrays of one type that do not overlap."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        cgutils.raw_memcpy(builder, *args, context.get_abi_sizeof(args[0].type.pointee))

    return (types.none(target, source, types.int64), emit) if target == source else None


@intrinsic
def copy_structs(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `count` rows between tables of one struct type."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        cgutils.raw_memcpy(builder, *args, len(target.fields) * _FIELD_BYTES)

    return (types.none(target, source, types.int64), emit) if target == source else None


@intrinsic
def as_bytes(_: Any, source: Any) -> Any:
    """The memory of an array or a table of structs."""
    bytes_ = PointerType(types.uint8)
    return bytes_(source), lambda context, builder, _, args: builder.bitcast(
        args[0], context.get_value_type(bytes_)
    )


@intrinsic
def item_bytes(_: Any, source: Any) -> Any:
    """The size of an array's element, or of a table's row."""
    is_table = isinstance(source, StructType)
    size = len(source.fields) * _FIELD_BYTES if is_table else source.dtype.bitwidth // 8
    return types.int64(source), lambda *_: ir.IntType(64)(size)


@intrinsic
def call_entry(_: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the entry at an address with two structs."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(64), [arg.type for arg in args[1:]])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), args[1:])

    return types.int64(types.int64, first, second), emit
