"""Circuit families, sweeps and plots."""
