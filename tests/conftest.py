import pytest

from qiskit_numu.planner import race

_OF_THE_CHAIN = (
    "tests/methods/chain/",
    "tests/execution/test_memory.py",
    "tests/unravelings/",
    "tests/acceptance/test_agreement.py",
)


@pytest.fixture(autouse=True)
def stay_on_the_chain(request, monkeypatch):
    """The planner would run these small circuits on a dense state, and leave the chain untested."""
    if request.node.nodeid.startswith(_OF_THE_CHAIN):
        monkeypatch.setattr(race, "_WORTH_UNSPLITTING", float("inf"))
