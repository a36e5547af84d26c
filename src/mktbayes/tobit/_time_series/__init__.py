"""The paper's regressions on single time series."""
