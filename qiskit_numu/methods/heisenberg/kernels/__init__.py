"""The network, its gates and its contraction."""
