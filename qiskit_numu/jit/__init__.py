"""The dialect of Numba that kernels are written in, and the cache of their machine code.

Start with `kernels`, which marks and compiles them, and then `structs`, the data that they share
with Python. `simd` has the vector instructions. docs/kernels.md is the guide to writing a kernel.
"""
