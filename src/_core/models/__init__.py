"""A folder for each family, and one for the HAC sum."""
