"""Choosing the operators that a channel is sampled by, and sharing equal histories."""
