"""The changepoint model's sampler. Start at `sweep` in sweep.pyx."""
