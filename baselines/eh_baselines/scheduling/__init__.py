"""Baselines and bounds for access-point scheduling."""
