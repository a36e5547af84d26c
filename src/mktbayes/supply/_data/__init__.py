"""Reading the table into checked arrays."""
