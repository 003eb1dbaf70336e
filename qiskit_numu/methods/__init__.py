"""The ways of simulating a lowered circuit."""
