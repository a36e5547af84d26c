"""Reading the table: arguments, checked arrays, and whether they identify the model."""
