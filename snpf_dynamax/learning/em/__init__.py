"""Expectation-maximisation: smoothing, and climbing the expected joint log probability."""
