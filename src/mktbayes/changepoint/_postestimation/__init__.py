"""What is worked out from a fit."""
