"""Redoes the numerical figures of the NUMU paper: `python -m tests.benchmarks.reproduction`."""
