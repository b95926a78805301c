"""Spike times and behaviour in, binned counts out. NumPy float64 throughout, and no JAX."""
