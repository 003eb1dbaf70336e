"""The methods "statevector" and "density_matrix", which hold the whole state in one array.

Start at `layout`, which defines that array and the terms used here. `method` compiles a circuit,
whose steps `template` writes for the shared interpreter. `runner` allocates the state, and
`kernels/` works on it. `function` evaluates and differentiates a circuit at many parameter values.
"""
