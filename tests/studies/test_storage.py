import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import Statevector, entropy, partial_trace

from qiskit_numu import brickwork_circuit
from qiskit_numu.studies import SweepResult
from tests.studies.helpers import assert_same_points, small_sweep

FORMAT_1 = Path(__file__).parent / "fixtures" / "sweep-format-1.npz"


def test_a_round_trip_keeps_everything(tmp_path):
    result = small_sweep(
        methods=["trajectory", "mpdo"], observables={"⟨Z⟩/2": "IIZIII"}, record_angles=True
    )
    path = tmp_path / "new" / "study"
    result.save(path)
    loaded = SweepResult.load(path)
    assert_same_points(loaded, result)
    assert loaded.settings == result.settings
    assert [point.metadata for point in loaded] == [point.metadata for point in result]
    assert list(path.parent.iterdir()) == [path]


def test_a_stored_file_of_format_1_still_loads():
    """It holds three 4 × 3 brickworks under damping 0 and 0.3, by both methods."""
    result = SweepResult.load(FORMAT_1)
    point = result.point(rate=0, method="trajectory")
    states = [Statevector(brickwork_circuit(4, 3, seed)) for seed in point.seeds]
    exact = np.mean([entropy(partial_trace(state, [0, 1])) for state in states])
    assert point.average("entropy").value == pytest.approx(exact)
    dense = result.point(rate=0, method="mpdo")
    assert dense.average("entropy").value == pytest.approx(2 * exact)
    assert dense.average("z") == pytest.approx(point.average("z"))
    assert result.point(rate=0.3, unraveling="numu").angles.shape == (3, 1, 12, 2)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "study.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        SweepResult.load(FORMAT_1).save(path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"study.npz": b"old"}


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.999])
def test_a_torn_file(tmp_path, kept):
    content = FORMAT_1.read_bytes()
    (tmp_path / "torn").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        SweepResult.load(tmp_path / "torn")


def test_a_changed_byte_is_refused_or_harmless(tmp_path):
    content, whole, refused = FORMAT_1.read_bytes(), SweepResult.load(FORMAT_1), 0
    for position in range(0, len(content), 199):
        changed = bytearray(content)
        changed[position] ^= 0x55
        (tmp_path / "changed").write_bytes(changed)
        try:
            assert_same_points(SweepResult.load(tmp_path / "changed"), whole)
        except ValueError as error:
            assert "damaged" in str(error) or "not a saved sweep" in str(error)
            refused += 1
    assert refused


def test_foreign_files(tmp_path):
    np.savez(tmp_path / "arrays.npz", values=np.arange(3))
    np.savez(tmp_path / "header.npz", header=np.arange(3))
    SweepResult.load(FORMAT_1).to_csv(tmp_path / "table.csv")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a saved sweep"):
            SweepResult.load(path)


def test_a_newer_format(tmp_path):
    with np.load(FORMAT_1) as archive:
        header = json.loads(bytes(archive["header"])) | {"format": 2}
    np.savez(tmp_path / "new.npz", header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        SweepResult.load(tmp_path / "new.npz")
