from eh_baselines.core.family import Family
from eh_baselines.scheduling import export, recall, scoring
from eh_baselines.scheduling.entries import ENTRIES

FAMILY = Family(
    entries=ENTRIES,
    score_exactly=scoring.score_exactly,
    budget=scoring.budget,
    steadier=scoring.steadier,
    recall=recall.recall,
    raw_baselines=("memoryless",),
    tabulate=export.tabulate,
    formats=("pomdp", "npz"),
)
