"""Other libraries' filters, as backends."""
