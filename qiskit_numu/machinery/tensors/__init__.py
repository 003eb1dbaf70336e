"""What the tensor-network methods share.

`mpo` writes a gate or channel on distant qubits as an MPO. `ordering` chooses the order of the
qubits along an MPS, from the graph of their interactions. Each can be read alone.
"""
