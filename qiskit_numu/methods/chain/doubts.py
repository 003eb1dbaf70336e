"""The signs that truncation has spoilt a result."""

from collections.abc import Iterator

from qiskit_numu.methods.experiment import Settings
from qiskit_numu.results.outcome import Outcome

_LOWEST_FIDELITY = 0.99
_UNPHYSICAL = 1e-3  # of negative probability, or of trace


def doubts(outcome: Outcome, settings: Settings, circuit: str) -> Iterator[tuple[str, str]]:
    """Yield the kind and the text of each warning."""
    record = outcome.truncation
    total, cap = record["fidelity_estimate"], record["cap_fidelity"]
    loss = f"cut the fidelity estimate to {total:.4g} for {circuit!r}"
    advice = "until the results stop changing; get_truncation() has the details"
    # The cap took the fidelity below the mark, or would have on its own.
    if cap < _LOWEST_FIDELITY or total < _LOWEST_FIDELITY <= total / cap:
        cause = f"bond cap max_bond_dimension={settings.max_bond_dimension}"
        yield "cap", f"The {cause} {loss}. Raise the cap {advice}."
    elif total < _LOWEST_FIDELITY and outcome.facts.is_density:
        cause = f"MPDO's truncation_threshold={settings.truncation_threshold}"
        yield "threshold", f"The {cause} {loss}. Lower it {advice}."
    trace, clipped = record["trace"], record["clipped"]
    if not (abs(trace - 1) <= _UNPHYSICAL and clipped <= _UNPHYSICAL):
        message = (
            f"Truncation left the MPDO of {circuit!r} unphysical: its trace is {trace:.4g}, and it "
            f"has a negative probability of {clipped:.3g}. Do not trust its results. Raise "
            "max_bond_dimension, lower truncation_threshold, or use method='trajectory'."
        )
        yield "unphysical", message
