"""Dynamics fitted to a tracked path."""
