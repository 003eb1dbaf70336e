"""The compiled part of the Heisenberg picture: an operator as a real tensor network on a graph.

`network` defines the tensors and their bonds. Start at `evolution`, which applies the gates by the
simple `update` and then contracts the network. `reverse` differentiates all that.
"""
