"""A control for each claim that the package makes."""
