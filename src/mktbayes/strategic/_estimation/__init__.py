"""Maximum likelihood: the likelihood, Newton's method, and its starts."""
