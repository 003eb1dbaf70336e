"""The compiled code of the dense methods.

Start at `steps`, which connects a dense state to the interpreter. `state` queues up its gates, and
`passes` has the loops over its elements. `snapshots` reads it, and `bindings` finds gradients.
"""
