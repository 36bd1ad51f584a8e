"""Baselines and bounds for the single node."""
