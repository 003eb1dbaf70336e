"""The Lindblad equation, as a client of the backend. Start at `Lindbladian.evolve` in `model`.

`generator` reads the terms and writes Trotter circuits, and `solver` runs those at finer steps.
"""
