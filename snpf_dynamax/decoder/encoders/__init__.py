"""Firing rates fitted to tracked behaviour."""
