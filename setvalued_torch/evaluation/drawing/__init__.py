"""Draw results with matplotlib, for `plots.py` and for the study. Each function fills the figure that it is given."""
