"""Baselines and bounds for the SYNC-slot Dec-MDP."""
