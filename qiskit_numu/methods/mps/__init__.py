"""Trajectories and the MPDO, both held as a chain of tensors."""
