"""The calibrated neural particle filter."""
