"""Backends, the protocol that they share, and the driver that runs them."""
