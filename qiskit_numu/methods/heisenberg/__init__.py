"""The method "heisenberg": expectation values from observables that are evolved backwards.

The value of O after a circuit of channels E_1, ..., E_n is ⟨0| E_1†(... E_n†(O)) |0⟩. A local O
grows only within its light cone, and noise damps its long Pauli strings, so the evolved operator
is often a much smaller tensor network than the state would be. Nothing is sampled.

Start at `program.program_of`. It divides the observables into `terms`, and lays the circuit's
adjoint channels out on a `geometry`: the circuit's own graph of qubits, or a line. The `evaluator`
takes one term back through them at one cap on the bonds. |0⟩ is built into the matrix of each
qubit's earliest gate, so what remains is a closed network, which it contracts to a number. That is
repeated at higher caps until `accuracy` finds the value good enough. `function` adds gradients.
"""
