"""The method "near_clifford": Clifford circuits with a few other gates, through clifft.

Start at `method`, which reads the circuit as `stabilizer` does but keeps the rotations. `text`
writes it in clifft's language, and `sampler` draws from it. If the `forecast` for clifft's
`compiler` is long, that runs in a `child` process. clifft is optional, and imported late.
"""
