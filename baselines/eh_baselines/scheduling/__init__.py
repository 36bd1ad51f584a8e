"""Baselines and a bound for access-point scheduling."""
