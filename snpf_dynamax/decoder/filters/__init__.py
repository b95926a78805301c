"""Filters that carry a fitted model's posterior from bin to bin."""
