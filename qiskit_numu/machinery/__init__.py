"""What the methods share. Nothing here is a method.

Start at `experiment`, which says what a method is asked to run, and at `interface`, which says how
it answers. `interpreter` runs a compiled circuit on an MPS or a dense state. `tensors` builds MPOs
and orders qubits along a line. `linear_maps` and `formulas` serve circuits that are compiled once
and evaluated at many parameter values.
"""
