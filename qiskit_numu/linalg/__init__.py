"""Matrix products and decompositions, real or complex, and what they cost.

Start with `split`, which truncates a bond. It picks among the decompositions in `orthonormal`,
`subspace` and `hermitian`. These are kernels: they take their memory from a `workspace`, and count
their work by `costs`. A *weight* is a squared norm, such as a squared singular value, and the *cap*
is the largest rank that a split may keep. `qubits` and `matrix_products` are plain NumPy.
"""
