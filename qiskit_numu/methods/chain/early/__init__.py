"""Measuring early: counts from a chain that holds only a strip of the circuit at a time."""
