"""Vector lanes, the special functions on them, and the check of what the processor has."""
