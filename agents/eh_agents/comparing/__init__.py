"""Scoring agents, and ranking them beside the baselines and bounds."""
