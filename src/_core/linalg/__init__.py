"""Small dense matrices, one at a time and four at once."""
