"""Estimation: maximum likelihood for the probit, and least squares for the linear rules."""
