import runpy

import numba
import pytest

from qiskit_numu.jit import numba_internals


@pytest.mark.parametrize(
    ("version", "is_tested"),
    [("0.61.2", True), ("0.62rc1", True), ("1.0.0", False), ("0+untagged.1.g2f", False)],
)
def test_any_version_of_numba_can_be_read(version, is_tested, monkeypatch):
    monkeypatch.setattr(numba, "__version__", version)
    assert runpy.run_path(numba_internals.__file__)["IS_TESTED"] is is_tested
