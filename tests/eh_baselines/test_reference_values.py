"""Figures from an independent implementation, each checked there by simulation."""

import json
from pathlib import Path

import gymnasium as gym
import pytest

import eh_baselines

CASES = [
    pytest.param(group["task"], group["parameters"], *figure, id=f"{group['task']}-{group['parameters']}-{figure[:3]}")
    for group in json.loads(Path(__file__).with_name("reference_values.json").read_text())
    for figure in group["figures"]
]
# The default second trial takes most of a minute, and can only raise the value.
BUDGETS = {"mps-wcsp": {"max_trials": 1}}


@pytest.mark.filterwarnings("ignore::eh_baselines.ConvergenceWarning")
@pytest.mark.parametrize(("task", "parameters", "call", "name", "options", "relation", "expected", "tolerance"), CASES)
def test_reference_value(task, parameters, call, name, options, relation, expected, tolerance):
    result = getattr(eh_baselines, call)(name, gym.make(task, **parameters), **options, **BUDGETS.get(name, {}))
    value = result if call == "bound" else result.value
    assert value >= expected - tolerance
    assert relation == "at_least" or value <= expected + tolerance
