"""Packs work for another process, which opens it only if it has the very same package.

Kernels read a program through bare pointers, so a program from other sources could crash a worker
or give wrong numbers. A parcel is therefore made of the standard library's types, with our objects
pickled inside it. Every version must keep its field `build`.
"""

import io
import pickle
import platform
from types import SimpleNamespace
from typing import Any

from qiskit_numu import version
from qiskit_numu.jit.sources import package_digest
from qiskit_numu.unravelings.interface import Unraveling

ADVICE = "Install the same qiskit-numu everywhere, then restart the workers and your own process."


class _Packer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=5)
        self.unravelings: list[object] = []

    def persistent_id(self, value: object) -> int | None:
        if Unraveling not in type(value).__mro__:  # quicker than `isinstance` of an abstract class
            return None
        self.unravelings.append(value)
        return len(self.unravelings) - 1


class _Unpacker(pickle.Unpickler):
    def __init__(self, parcel: SimpleNamespace) -> None:
        super().__init__(io.BytesIO(parcel.content))
        self._unravelings = parcel.unravelings

    def persistent_load(self, index: int) -> object:
        return self._unravelings[index]


def pack(content: object) -> dict[str, Any]:
    """Return the fields of a parcel.

    The user's unravelings stay outside the pickle, because the executor's own way of pickling may
    be the only one that can carry them, as for a class defined in a notebook.
    """
    stream = io.BytesIO()
    packer = _Packer(stream)
    packer.dump(content)
    return {"build": _build(), "content": stream.getvalue(), "unravelings": packer.unravelings}


def unpack(parcel: SimpleNamespace) -> Any:
    """Return what was packed, or raise a RuntimeError if another build packed it."""
    if parcel.build != _build():
        raise RuntimeError(
            f"The job comes from qiskit-numu {parcel.build}, but a worker on {platform.node()} "
            f"has {_build()}. {ADVICE}"
        )
    return _Unpacker(parcel).load()


def explain(error: Exception) -> Exception:
    """Return the error, or a clear one if it shows that a worker knows nothing of parcels."""
    too_old = isinstance(error, AttributeError) and "SimpleNamespace' object has no" in str(error)
    missing = isinstance(error, ImportError) and "qiskit_numu" in str(error)
    if not (too_old or missing):
        return error
    clear = RuntimeError(
        f"The job comes from qiskit-numu {_build()}, but a worker has another version or none. "
        + ADVICE
    )
    clear.__cause__ = error
    return clear


def _build() -> str:
    return f"version {version.VERSION} (sources {package_digest()[:12]})"
