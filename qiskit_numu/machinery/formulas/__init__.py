"""Matrices as functions of a circuit's parameters, for kernels to evaluate and differentiate."""
