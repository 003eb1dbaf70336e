"""Choosing how an experiment runs. Nothing here reads a clock."""
