"""The Tobit's and the probit's sampler. Start at `sweep` in sweep.pyx."""
