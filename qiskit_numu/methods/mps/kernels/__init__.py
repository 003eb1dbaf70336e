"""The compiled routines that act on an MPS or an MPDO. In code that serves both, `mps` is either.

Start at `canonical`, which fixes the gauge and the order of legs, and moves the centre. `operators`
applies gates and Kraus operators, and `density_split` truncates an MPDO. `snapshots` and `sampling`
read the state, with `environments`. `steps` connects all these to the interpreter.
"""
