"""Fitted models, as plain arrays in standard units."""
