"""Baselines and bounds for the collision channel."""
