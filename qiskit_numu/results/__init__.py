"""What batches give, and how that merges."""
