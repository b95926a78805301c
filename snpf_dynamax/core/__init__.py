"""The words that every layer shares. Only the files that need JAX import it."""
