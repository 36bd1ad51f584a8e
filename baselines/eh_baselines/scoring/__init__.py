"""Scores any policy on any family."""

from eh_baselines.scoring.scores import Method, assess, memoryless_rule, score_policy
from eh_baselines.scoring.seating import is_central

__all__ = ["Method", "assess", "is_central", "memoryless_rule", "score_policy"]
