"""From a circuit and a noise model to a flat program. Private."""
