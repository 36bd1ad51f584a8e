from eh_baselines.core.family import Family
from eh_baselines.scheduling import export, scoring
from eh_baselines.scheduling.entries import ENTRIES

FAMILY = Family(
    entries=ENTRIES,
    score_exactly=scoring.score_exactly,
    budget=scoring.budget,
    steadier=scoring.steadier,
    tabulate=export.tabulate,
    formats=("pomdp", "npz"),
)
