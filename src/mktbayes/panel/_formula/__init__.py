"""Formulas: parsing, checking and evaluating them. The docstring of `panel` has a map."""
