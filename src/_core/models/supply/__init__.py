"""The supply models' densities and their sampler. Start at `sweep` in sweep.pyx."""
