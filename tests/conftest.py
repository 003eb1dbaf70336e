import pytest

from qiskit_numu.methods.registry import UNSPLIT
from qiskit_numu.planner import entrants, race

_OF_THE_CHAIN = (
    "tests/methods/chain/",
    "tests/execution/test_memory.py",
    "tests/unravelings/",
    "tests/acceptance/test_agreement.py",
)


def _only_split(experiment):
    return [each for each in entrants.methods_for(experiment) if each not in UNSPLIT.values()]


@pytest.fixture(autouse=True)
def stay_on_the_chain(request, monkeypatch):
    """The planner would run these small circuits on a dense state, and leave the chain untested."""
    if request.node.nodeid.startswith(_OF_THE_CHAIN):
        monkeypatch.setattr(race, "methods_for", _only_split)
