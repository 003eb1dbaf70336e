"""Clifford circuits with a few other gates, through clifft. It is optional, and imported late."""
