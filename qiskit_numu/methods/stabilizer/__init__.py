"""Clifford circuits, through Stim. It is optional, so `library` is imported where it is used."""
