"""The unravelings that look at the chain around a channel."""
