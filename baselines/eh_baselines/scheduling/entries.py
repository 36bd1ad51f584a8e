"""The access point's baselines and bound."""

from functools import partial

from eh_baselines.access import HISTORY
from eh_baselines.registry import register_baseline, register_bound
from eh_baselines.scheduling import optimal, policies, relaxation, simple, whittle

baseline = partial(register_baseline, "Scheduling", sees="the ages and last harvest states")

baseline("random", simple.random, sees="nothing")
baseline("round-robin", simple.round_robin, sees="the ages")
baseline("myopic", simple.myopic, check=policies.check, slow=policies.is_slow)
baseline("whittle", whittle.whittle, check=policies.check, slow=policies.is_slow)
baseline("optimal", optimal.optimal, check=optimal.check, slow=optimal.is_slow)

register_bound("Scheduling", "lp", relaxation.lp, sees="any policy on the observations", covers=HISTORY)
