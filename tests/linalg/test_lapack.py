"""A SciPy whose routines differ from our calls is refused before any is called."""

import ctypes
import re
import runpy

import pytest
from scipy.linalg import cython_blas, cython_lapack

from qiskit_numu.linalg import lapack

new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)


@pytest.mark.parametrize(
    ("module", "name", "old", "new"),
    [
        (cython_blas, "dgemm", "int *", "int64_t *"),
        (cython_lapack, "zgesdd", "int *", "__pyx_t_5scipy_6linalg_11cython_blas_blas_int *"),
        (cython_lapack, "dsyevd", "int *, int *, int *)", "long *, int *, int *)"),
        (cython_lapack, "zheevd", ")", ", size_t)"),
        (cython_lapack, "zgeqrt", "double_complex", "float_complex"),
        (cython_blas, "zherk", "void", "int"),
        (cython_lapack, "dpotrf", None, None),
    ],
)
def test_another_signature_is_refused(monkeypatch, module, name, old, new):
    exported = module.__pyx_capi__
    if old is None:
        monkeypatch.delitem(exported, name)
    else:
        signature = re.search('"(.*)"', repr(exported[name]))[1].replace(old, new).encode()
        capsule = new_capsule(("PyCapsule_New", ctypes.pythonapi))(1, signature, None)
        monkeypatch.setitem(exported, name, capsule)
    with pytest.raises(RuntimeError, match=rf"SciPy.*{name}.*32-bit"):
        runpy.run_path(lapack.__file__)
