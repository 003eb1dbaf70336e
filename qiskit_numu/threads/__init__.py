"""The threads that jobs run on: starting them, stopping them, and forking beside them."""
