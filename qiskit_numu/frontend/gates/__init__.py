"""From Qiskit's unitary gates to *pieces*: small dense matrices, and sums of products if wide.

Start at `unitaries`, which chooses a form for each kind of gate. `algebra` inverts and controls
pieces, `evolution` exponentiates Hamiltonians, and `shannon` decomposes a wide dense matrix.
"""
