"""Calls one kernel from Python, by writing an entry whose struct holds the arguments."""

import functools
import hashlib
import io
import pickle
import sys
from typing import Annotated

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from qiskit_numu.jit.bounds import bare
from qiskit_numu.jit.kernels import entry
from qiskit_numu.jit.numba_internals import cgutils
from qiskit_numu.jit.structs import Bytes, Struct

_RESULT_BYTES = 4096
_NUMBERS = {
    types.Boolean: np.bool_,
    types.Integer: np.int64,
    types.Float: np.float64,
    types.Complex: np.complex128,
}


def call(kernel, *arguments, scalar=complex):
    """Run a kernel on contiguous arrays, numbers, structs, and tuples or named tuples of these.

    Arrays and structs are passed in place. `scalar` is the type of the structs' `Scalars`. Numbers
    and tuples come back as such, and an array or a struct in the result as None.
    """
    fields, classes = {}, {}
    source = ", ".join(_spell(each, fields, classes) for each in arguments)
    kinds = tuple(map(_kind, fields.values()))
    box_class, run = _entry(kernel, source, kinds, tuple(classes.items()), scalar)
    box = box_class(result=np.zeros(_RESULT_BYTES, np.uint8), **fields)
    run(box.address)
    stream = io.BytesIO(box.result)
    return _read(pickle.load(stream), stream)


def _spell(value, fields, classes):
    """The expression that stands for a value in the entry. Notes the fields and classes in it."""
    if isinstance(value, tuple):
        items = "".join(f"{_spell(each, fields, classes)}, " for each in value)
        if not hasattr(value, "_fields"):
            return f"({items})"
        return f"{classes.setdefault(type(value), f'Tuple{len(classes)}')}({items})"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, complex):
        return f"complex{_spell((value.real, value.imag), fields, classes)}"
    name = f"field{len(fields)}"
    fields[name] = value
    return f"box.{name} != 0" if isinstance(value, bool) else f"box.{name}"


def _kind(value):
    if isinstance(value, np.ndarray):
        return Annotated[np.ndarray, numba.from_dtype(value.dtype)]
    if not isinstance(value, int | float | Struct):
        raise TypeError(f"A kernel cannot take a {type(value).__name__}.")
    return int if isinstance(value, bool) else type(value)


@functools.cache
def _entry(kernel, source, kinds, classes, scalar):
    structs = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Struct)]
    origins = [kernel, *structs, *dict(classes)]
    homes = [_home(each) for each in origins]
    metadata = repr((source, kinds, homes, [each.__qualname__ for each in origins]))
    name = f"call_{hashlib.sha256(metadata.encode()).hexdigest()[:16]}"
    name += "" if all(homes) else f"<{id(kernel)}>"  # such a name is not cached
    annotations = {"result": Bytes} | {f"field{i}": kind for i, kind in enumerate(kinds)}
    box_class = type(name, (Struct,), {"__annotations__": annotations})
    scope = {"__name__": __name__, "kernel": kernel, "write": _write}
    scope |= {alias: kind for kind, alias in classes}
    exec(f"def run(box):\n    write(box.result, kernel({source}))\n    return 0", scope)
    scope["run"].__qualname__ = name
    return box_class, entry(scope["run"], box_class.numba_type(scalar)).call


def _home(thing):
    """The module of a kernel or a class, if that holds it by its name."""
    is_named = getattr(sys.modules.get(thing.__module__), thing.__qualname__, None) is thing
    return thing.__module__ if is_named and thing.__module__ != "__main__" else None


@intrinsic
def _write(_, out, result):
    """Write the pickled form of a result, and then the numbers in it."""

    def emit(context, builder, _, args):
        values = []

        def form_of(kind, value):
            if isinstance(kind, types.BaseTuple):
                items = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
                return getattr(kind, "instance_class", None), [form_of(*each) for each in items]
            number = next((n for base, n in _NUMBERS.items() if isinstance(kind, base)), None)
            if number is not None:
                wide = numba.from_dtype(np.dtype(number))
                value = context.cast(builder, value, kind, wide)
                values.append(context.get_value_as_data(builder, wide, value))
            return number

        form = cgutils.make_bytearray(pickle.dumps(form_of(result, args[1])))
        pointer = bare(builder, args[0])
        for value in (form, *values):
            typed = builder.bitcast(pointer, value.type.as_pointer())
            builder.store(value, typed, align=1)
            pointer = builder.gep(typed, [cgutils.intp_t(1)])

    return types.none(out, result), emit


def _read(form, stream):
    if isinstance(form, tuple):
        items = [_read(each, stream) for each in form[1]]
        return form[0](*items) if form[0] else tuple(items)
    return form and np.frombuffer(stream.read(np.dtype(form).itemsize), form).item()
