"""The error-correction model's sampler. Start at `sweep` in sweep.pyx."""
