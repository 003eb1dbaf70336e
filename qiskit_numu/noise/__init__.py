"""Channels and noise models. Private: import the public names from `qiskit_numu`."""
