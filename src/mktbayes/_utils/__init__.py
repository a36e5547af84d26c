"""Errors, argument checks, types, threads and resources, for every other package."""
