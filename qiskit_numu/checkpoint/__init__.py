"""Storing finished batches, and knowing the call that they belong to."""
