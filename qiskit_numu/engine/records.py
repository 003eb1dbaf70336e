"""Records that Python and kernels share, and the flat arrays that they point to.

A `Record` subclass declares fields by annotation. Kernels receive it as one address and use the
fields by name, so a call costs the same however many there are. An array field is, inside a
kernel, a bare pointer: it supports `a[i]` and `a[i:]`, and has no length and no bounds check.
A record is indexable too, as the first row of a table.
"""

import ctypes
import functools
import operator
import struct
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


class Record:
    """Fields start as zero. Assigning an array or a record stores its address and keeps it."""

    _slots: ClassVar[dict[str, tuple[int, Any]]]
    _layout: ClassVar[struct.Struct]

    def __init_subclass__(cls) -> None:
        fields = enumerate(cls.__annotations__.items())
        cls._slots = {name: (slot, kind) for slot, (name, kind) in fields}
        codes = ["d" if kind is float else "q" for kind in cls.__annotations__.values()]
        cls._layout = struct.Struct("".join(codes))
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
        """View an int64 array [row, field] as a table of records."""
        record = cls.__new__(cls)
        record._memory, record._kept, record.address = table, {}, address_of(table)
        return record

    @classmethod
    def table(cls, rows: int) -> Self:
        """A table of so many records, all zero."""
        return cls.over(np.zeros((rows, len(cls._slots)), np.int64))

    @property
    def raw(self) -> np.ndarray:
        """The table as int64 [row, field]."""
        return np.frombuffer(self._memory, np.int64).reshape(-1, len(self._slots))

    @classmethod
    @functools.cache
    def numba_type(cls, scalar: type = complex) -> "RecordType":
        """The type that kernels see, when `Scalars` are `complex` or `float`."""
        element = types.complex128 if scalar is complex else types.float64

        def resolve(kind: Any) -> Any:
            if kind in (int, float):
                return types.int64 if kind is int else types.float64
            if isinstance(kind, type) and issubclass(kind, Record):
                return kind.numba_type(scalar)
            return PointerType(kind.__metadata__[0] or element)

        fields = {name: (slot, resolve(kind)) for name, (slot, kind) in cls._slots.items()}
        return RecordType(cls.__name__, element, fields)


def address_of(value: np.ndarray | Record) -> int:
    """Where a record or a contiguous array starts; several times quicker than `array.ctypes`."""
    if isinstance(value, Record):
        return value.address
    try:
        return _addressof(_view(value))  # type: ignore[arg-type]
    except TypeError:
        if not value.flags.c_contiguous:
            raise
        return value.ctypes.data  # it is read-only


def _field(name: str, offset: int, kind: Any) -> property:
    word = struct.Struct("d" if kind is float else "q")
    if kind in (int, float):
        return property(
            lambda self: word.unpack_from(self._memory, offset)[0],
            lambda self, value: word.pack_into(self._memory, offset, value),
        )

    def point(self: Record, value: Any) -> None:
        self._kept[name] = value
        word.pack_into(self._memory, offset, address_of(value))

    return property(lambda self: self._kept[name], point)


class PointerType(types.Type):
    """What an array field is inside a kernel."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = self.scalar = dtype
        super().__init__(f"{dtype}_pointer")


class RecordType(types.Type):
    """What a record is inside a kernel."""

    def __init__(self, name: str, scalar: Any, fields: dict[str, tuple[int, Any]]) -> None:
        self.scalar, self.fields = scalar, fields
        super().__init__(f"{name}_{scalar}")


register_model(PointerType)(models.PointerModel)
register_model(RecordType)(models.OpaqueModel)


@templates.infer_getattr
class _FieldTyping(templates.AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return record.fields[name][1] if name in record.fields else None


@templates.infer_global(operator.getitem)
class _GetItemTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        base, index = args
        if isinstance(base, PointerType) and isinstance(index, types.SliceType):
            return base(base, types.slice2_type)
        if isinstance(base, PointerType | RecordType) and isinstance(index, types.Integer):
            return (base.dtype if isinstance(base, PointerType) else base)(base, types.int64)
        return None


@templates.infer_global(operator.setitem)
class _SetItemTyping(templates.AbstractTemplate):
    def generic(self, args: Any, _: Any) -> Any:
        base = args[0]
        return types.none(base, types.int64, base.dtype) if isinstance(base, PointerType) else None


def _field_pointer(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> Any:
    slot, kind = record.fields[name]
    field = builder.gep(value, [cgutils.intp_t(slot * _FIELD_BYTES)])
    return builder.bitcast(field, context.get_value_type(kind).as_pointer())


@lower_getattr_generic(RecordType)
def _get_field(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> Any:
    return builder.load(_field_pointer(context, builder, record, value, name))


@lower_setattr_generic(RecordType)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    record, given = signature.args
    value = context.cast(builder, args[1], given, record.fields[name][1])
    builder.store(value, _field_pointer(context, builder, record, args[0], name))


@lower_builtin(operator.getitem, RecordType, types.Integer)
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
def copy_records(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `count` rows between tables of one record type."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        cgutils.raw_memcpy(builder, *args, len(target.fields) * _FIELD_BYTES)

    return (types.none(target, source, types.int64), emit) if target == source else None


@intrinsic
def call_entry(_: Any, address: Any, record: Any) -> Any:
    """Call the entry at an address with one record."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(64), [args[1].type])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), [args[1]])

    return types.int64(types.int64, record), emit
