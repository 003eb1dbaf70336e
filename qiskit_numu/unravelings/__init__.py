"""Unravelings: which Kraus operators a trajectory samples for a channel, and how it draws one.

A channel ρ → Σ_k E_k ρ E_k† is the average of ψ → E_k ψ / √p_k, drawn with p_k = ‖E_k ψ‖². Any
*mixing* F_j = Σ_k u[j, k] E_k by an isometry u is the same channel, but its trajectories may be far
less entangled. An *unraveling* is a choice of u. A fixed one chooses before the run, and an
*adaptive* one chooses from the state, each time that the channel acts.

Start at `unravel`, which turns a channel into the outcomes to draw from. `numu` and `wootters` are
adaptive unravelings, built on `mixer`; two more are in `methods.mps.adaptive`. `histories` draws
the outcomes. `interface` and `quantities` are public. The docstring of `methods.mps` follows one
damping channel all the way.
"""
