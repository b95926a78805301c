"""What is assumed: the state-space model, its components and their distributions."""
