"""Anyone's model with finitely many states, written in plain Python and played from tables."""
