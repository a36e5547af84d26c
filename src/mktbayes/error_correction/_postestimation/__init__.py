"""What is computed from a fit: tables, responses, predictions and diagnostics."""
