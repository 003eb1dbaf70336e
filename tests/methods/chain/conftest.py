import pytest

from qiskit_numu.planner import plan


@pytest.fixture(autouse=True)
def stay_on_the_chain(monkeypatch):
    """The planner would run these small circuits on a dense state, and leave the chain untested."""
    monkeypatch.setattr(plan, "quicker_form", lambda chain: chain)
