"""The adaptive unravelings that need the MPS around a channel, and not only its reduced state.

Start at `geo`, which minimises the entropy on one bond. `lookahead` minimises a cost (`cut_costs`)
on several bonds after the next gates, using a small approximation of the state (`sketch`).
"""
