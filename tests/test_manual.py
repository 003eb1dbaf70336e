"""The README and the manual do what they say."""

import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

import qiskit_numu
from tests.manual_claims import CLAIMS

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {page.name: BLOCK.findall(page.read_text(encoding="utf-8")) for page in PAGES}


@pytest.fixture(autouse=True)
def elsewhere_and_headless(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The bond cap")
@pytest.mark.parametrize("page", [name for name in EXAMPLES if EXAMPLES[name] or CLAIMS[name]])
def test_examples_run_and_show_what_they_claim(page):
    printed, claims = [], dict(CLAIMS[page])
    assert claims or "assert " in "".join(EXAMPLES[page]), "add a claim to manual_claims.py"
    namespace = {"__name__": "__main__", "print": lambda *values, **_: printed.append(values)}
    for block in EXAMPLES[page]:
        if "qiskit_numu.runtime" in block or "FakeFez" in block:
            pytest.importorskip("qiskit_numu.runtime", exc_type=ImportError)
        printed.clear()
        exec(compile(block, page, "exec"), namespace)
        assert all(str(value) for values in printed for value in values)
        for text in [text for text in claims if text in block]:
            claims.pop(text)(SimpleNamespace(**namespace), printed)
    assert not claims, "these claims have lost their examples"


def test_the_manual_lists_every_public_name():
    listed = re.findall(r"^::: qiskit_numu\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert set(listed) == {*qiskit_numu.__all__, "studies"}
