"""The signs that truncation has spoilt a result. Each check gives a warning's text, or None."""

from qiskit_numu.compiler.settings import Settings
from qiskit_numu.execution.outcome import Outcome

_LOWEST_FIDELITY = 0.99
_UNPHYSICAL = 1e-3  # of negative probability, or of trace


def _low_fidelity(outcome: Outcome, settings: Settings, name: str) -> str | None:
    total, cap = outcome.truncation["fidelity_estimate"], outcome.truncation["cap_fidelity"]
    # The cap took the fidelity below the mark, or would have on its own.
    if cap < _LOWEST_FIDELITY or total < _LOWEST_FIDELITY <= total / cap:
        cause, cure = f"bond cap max_bond_dimension={settings.max_bond_dimension}", "Raise the cap"
    elif total < _LOWEST_FIDELITY and outcome.facts.method == "mpdo":
        cause, cure = f"MPDO's truncation_threshold={settings.truncation_threshold}", "Lower it"
    else:
        return None
    return (
        f"The {cause} cut the fidelity estimate to {total:.4g} for {name!r}. "
        f"{cure} until the results stop changing; get_truncation() has the details."
    )


def _unphysical(outcome: Outcome, settings: Settings, name: str) -> str | None:
    trace, clipped = outcome.truncation["trace"], outcome.truncation["clipped"]
    if abs(trace - 1) <= _UNPHYSICAL and clipped <= _UNPHYSICAL:
        return None
    return (
        f"Truncation left the MPDO of {name!r} unphysical: its trace is {trace:.4g}, and it has "
        f"a negative probability of {clipped:.3g}. Do not trust its results. Raise "
        "max_bond_dimension, lower truncation_threshold, or use method='trajectory'."
    )


CHECKS = (_low_fidelity, _unphysical)
