"""Observables, evolved backwards on a tensor network shaped like the circuit."""
