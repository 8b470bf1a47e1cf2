"""The formulations: they check arguments, hold the threshold, and call the kernels."""
