"""From Qiskit's gates to matrices and sums of products."""
