"""The chain as a state of the machine."""
