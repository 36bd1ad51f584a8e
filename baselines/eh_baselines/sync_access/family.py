from eh_baselines.core.family import Family
from eh_baselines.sync_access import export, recall, scoring
from eh_baselines.sync_access.entries import ENTRIES

FAMILY = Family(
    entries=ENTRIES,
    score_exactly=scoring.score_exactly,
    budget=scoring.budget,
    steadier=scoring.steadier,
    private=("battery",),
    recall=recall.recall,
    raw_baselines=("memoryless",),
    tabulate=export.tabulate,
    formats=("dpomdp", "npz"),
)
