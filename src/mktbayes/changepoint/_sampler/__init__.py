"""The model as the compiled sweep reads it, and the labels of its draws."""
