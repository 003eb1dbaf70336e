"""The compiled code of the dense methods."""
