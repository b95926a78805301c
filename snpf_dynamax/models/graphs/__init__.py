"""States that are the nodes of a graph: where they are, the moves among them, and their rates."""
