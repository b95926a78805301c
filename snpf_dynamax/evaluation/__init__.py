"""Scoring filters, setting them side by side, and the paper's experiments."""
