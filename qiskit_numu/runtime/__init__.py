"""The primitives of IBM's runtime, simulated here."""
