"""From a Qiskit circuit and its noise to a lowered circuit, which knows nothing of methods."""
