"""Channels and noise models. Private: import the public names from `qiskit_numu`.

Start at `model`, the user's noise model. It stores its errors in `tables`, which `aer` and `device`
also fill. `convert` turns any channel that a user gives into the two `forms` that methods take,
with `factors` to split it into independent parts. While a circuit is lowered, `placement` says
which channels follow each instruction. How a channel is sampled is left to `unravelings`.
"""
