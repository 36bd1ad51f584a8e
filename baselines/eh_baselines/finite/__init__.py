"""Baselines and bounds for any `FiniteModel`."""
