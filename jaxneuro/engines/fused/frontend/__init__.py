"""From a traced JAX function to a program of few kinds of operation."""
