"""Batches, workers, merging, progress and checkpoints. Private."""
