"""The changepoint model's likelihood, with the units' own variables integrated out."""
