"""Tasks that are written as a user would write them. Each file stands alone, and is meant to be copied."""
