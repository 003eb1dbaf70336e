import pytest

from qiskit_numu.methods.registry import DENSE_FORMS
from qiskit_numu.planner import candidate, race

_OF_THE_CHAIN = (
    "tests/methods/mps/",
    "tests/execution/test_memory.py",
    "tests/unravelings/",
    "tests/acceptance/test_agreement.py",
)


def _only_split(experiment):
    return [each for each in candidate.methods_for(experiment) if each not in DENSE_FORMS.values()]


@pytest.fixture(autouse=True)
def stay_on_the_chain(request, monkeypatch):
    """The planner would run these small circuits on a dense state, and leave the chain untested."""
    if request.node.nodeid.startswith(_OF_THE_CHAIN):
        monkeypatch.setattr(race, "methods_for", _only_split)
