"""The threads that jobs run on.

`pool` starts them and counts the usable cores. `stopping` lets long work in Python end with its
job. `forks` makes it safe to fork the process while they run.
"""
