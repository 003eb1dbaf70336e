"""Gate matrices as formulas in a circuit's parameters, which kernels evaluate and differentiate.

Start at `table`, which turns parametric matrices into a table of nodes. `kernels` runs that table
forwards for the matrices and backwards for a gradient. `machinery.linear_maps.FusedCircuit` makes
the table for a whole circuit.
"""
