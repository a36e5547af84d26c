"""What is computed from a fit: predictions, predictive checks and the revenue decomposition."""
