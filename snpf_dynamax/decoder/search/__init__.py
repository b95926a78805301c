"""Choosing models and settings by how they decode held-out blocks."""
