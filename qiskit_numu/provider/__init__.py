"""The Qiskit side. Private: import the public names from `qiskit_numu`."""
