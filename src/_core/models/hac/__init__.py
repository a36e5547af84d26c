"""The middle of a HAC covariance. Start at sums.pyx."""
