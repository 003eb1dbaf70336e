"""The dialect of Numba that kernels are written in, and their cache."""
