"""What the backends that hold weighted or unweighted points share."""
