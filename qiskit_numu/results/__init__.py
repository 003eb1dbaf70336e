"""What batches of trajectories give, and how that is added up.

Start at `tally`: each batch gives one, and tallies merge without rounding, by the exact `sums`.
The merged tally and the run's metadata are an `outcome`, from which the provider makes a result.
"""
