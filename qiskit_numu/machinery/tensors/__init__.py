"""What the tensor networks share: wide operators as MPOs, and orders of qubits along a line."""
