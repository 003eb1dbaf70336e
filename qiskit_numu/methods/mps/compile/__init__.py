"""Ordering, routing and emitting a circuit for the chain."""
