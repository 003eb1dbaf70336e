"""The compiled rules of the adaptive unravelings. Each compiles when a program first uses it."""

from collections.abc import Callable

from qiskit_numu.engine.geo import geo_rule
from qiskit_numu.engine.lookahead import lookahead_rule
from qiskit_numu.engine.mixer import Mixer
from qiskit_numu.engine.nonunitarity import numu_rule
from qiskit_numu.engine.wootters import wootters_rule

RULES: dict[str, Callable[[Mixer], int]] = {
    "numu": numu_rule,
    "geo": geo_rule,
    "wootters": wootters_rule,
    "lookahead": lookahead_rule,
}
