import pytest

from qiskit_numu.methods.registry import DENSE_FORMS

_OF_THE_MPS = (
    "tests/methods/mps/",
    "tests/execution/test_memory.py",
    "tests/unravelings/",
    "tests/acceptance/test_agreement.py",
)


@pytest.fixture(autouse=True)
def without_dense_forms(request, monkeypatch):
    """The planner would run these small circuits on a dense state, and leave the MPS untested."""
    if request.node.nodeid.startswith(_OF_THE_MPS):
        for name in list(DENSE_FORMS):
            monkeypatch.delitem(DENSE_FORMS, name)
