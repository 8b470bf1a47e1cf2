"""Make a trained classifier answer with a set of labels, under a bound on error or on size."""

__version__ = "0.1.0"
