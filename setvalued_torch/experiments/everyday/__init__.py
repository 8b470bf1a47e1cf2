"""Fit a rule to a score file, and answer with its sets: the work behind `setvalued fit` and `predict`."""
