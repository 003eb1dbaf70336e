"""Compiling a circuit into steps for an MPS or MPDO. Start at `template.build_template`.

It fuses the gates and orders the qubits. `scheduling` orders the fused gates and brings distant
qubits together, `layout` tracks the qubits' sites, and `emitter` writes the steps. If only counts
are wanted, `measurement_orders` and `qubit_reuse` can instead measure qubits early, and so hold
fewer sites. Throughout, the *block* is the open sites at the orthogonality centre.
"""
