"""Choosing models and settings, within the training data alone."""
