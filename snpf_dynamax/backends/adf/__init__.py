"""The assumed density filter, which keeps one Gaussian for each mode."""
