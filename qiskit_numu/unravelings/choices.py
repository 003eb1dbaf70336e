"""A channel as a random choice between outcomes."""

from typing import NamedTuple

import numpy as np

MAX_OUTCOMES = 16  # of a channel that a built-in rule mixes

# The kinds of choice. The first two have fixed probabilities, and need no look at the state.
DRAW_PAULI, DRAW_UNITARY, DRAW_KRAUS = range(3)


class Choice(NamedTuple):
    """The outcomes of a channel.

    Attributes:
        code: the kind of choice.
        outcomes: Pauli letters [m, qubit], or little-endian matrices [m, d, d].
        probabilities: [m]. If they depend on the state: None, or lower bounds and what those leave.
        rule: the name of the rule that mixes the operators, "user", or None.
        first_row: if the channel has two operators, the first row of the mixing applied so far,
            which gives the angles to record. Two such channels drawn together keep the first's.
        hint: the mixing [m, m] that the rule starts from, if it wants one.
    """

    code: int
    outcomes: np.ndarray
    probabilities: np.ndarray | None = None
    rule: str | None = None
    first_row: np.ndarray | None = None
    hint: np.ndarray | None = None
