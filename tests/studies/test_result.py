import csv
import pickle
import sys

import numpy as np
import pytest

from qiskit_numu import amplitude_damping
from tests.studies.helpers import assert_same_points, small_sweep


@pytest.fixture(scope="module")
def result():
    return small_sweep(
        rates=[0.1, 0.1 + 0.2], methods=["trajectory", "mpdo"], caps=[2, None], observables="ZIIIII"
    )


def test_selection(result):
    assert len(result.select(rate=0.3, channel=amplitude_damping)) == 4
    assert len(result.select(cap=[2, None], unraveling="numu")) == 4
    assert result.point(rate=0.1, method="mpdo").cap is None
    assert result.point(rate=0.1, method="mpdo", cap=2).cap == 2


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ({"rate": [0.1, 0.2]}, r"choices are \[0.1, 0.3"),
        ({"rates": 0.1}, "Unknown axis"),
        ({"rate": 0.1}, "Choose method from"),
    ],
)
def test_a_bad_selection_names_the_choices(result, where, words):
    with pytest.raises(ValueError, match=words):
        result.point(**where)


def test_the_table_is_tidy_and_equals_the_csv(result, tmp_path):
    pandas = pytest.importorskip("pandas")
    table = result.to_dataframe()
    assert len(table) == len(result) * 5 * 5
    assert not table.duplicated(list(table.columns[:7])).any()
    rows = table.query("rate == 0.1 and method == 'mpdo' and quantity == 'entropy'")
    curve = result.point(rate=0.1, method="mpdo").curve("entropy")
    np.testing.assert_array_equal(rows[rows.cap.isna()]["stderr"], curve.stderr)
    assert rows[rows.cap.isna()].converged.all()
    assert not rows[rows.cap == 2].converged.all()
    result.to_csv(tmp_path / "table.csv")
    read = pandas.read_csv(tmp_path / "table.csv", dtype={"cap": "Int64"})
    pandas.testing.assert_frame_equal(
        read.fillna({"unraveling": ""}), table.fillna({"unraveling": ""})
    )


def test_csv_needs_no_pandas(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    result.to_csv(tmp_path / "table.csv")
    first = next(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert float(first["mean"]) == result.points[0].curve(first["quantity"]).mean[0]
    with pytest.raises(ImportError, match=r"qiskit-numu\[pandas\]"):
        result.to_dataframe()


def test_pickling(result):
    assert_same_points(pickle.loads(pickle.dumps(result)), result)
