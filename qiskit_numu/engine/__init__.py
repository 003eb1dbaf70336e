"""Numerics on NumPy and Numba alone. Private: nothing here is a stable interface."""
