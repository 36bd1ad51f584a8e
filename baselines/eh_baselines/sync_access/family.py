from eh_baselines.core.family import Family
from eh_baselines.sync_access import export, scoring
from eh_baselines.sync_access.entries import ENTRIES

FAMILY = Family(
    entries=ENTRIES,
    score_exactly=scoring.score_exactly,
    budget=scoring.budget,
    steadier=scoring.steadier,
    private=("battery",),
    tabulate=export.tabulate,
    formats=("dpomdp", "npz"),
)
