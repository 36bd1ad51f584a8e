"""Scores any policy on any family."""

from eh_baselines.scoring.scores import Method, is_central, memoryless_rule, score_policy, with_predict

__all__ = ["Method", "is_central", "memoryless_rule", "score_policy", "with_predict"]
