"""Choosing how an experiment runs: its method, its unraveling and its cap.

Start at `machinery/search.py`, which has the rule. `field` asks the methods for their candidates
and takes the tries that the rule picks. `candidate` turns a forecast into the figures that the rule
compares, and `trials` does so for an MPS or MPDO, cap by cap. A `plan` hands the
chosen program to the driver, and searches on if its run falls short.
"""
