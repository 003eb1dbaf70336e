"""Noisy Qiskit circuits as matrix-product-state trajectories."""
