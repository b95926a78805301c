"""Where the leading coordinates of the state may be."""
