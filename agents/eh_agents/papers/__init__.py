"""Redraws the papers' results figures, and checks their numeric claims."""

import warnings
from pathlib import Path

from eh_agents.files import write_csv
from eh_agents.papers import random_access, scheduling, single_node, sync_access, sync_precursor
from eh_agents.papers.results import Claim, Figure, save_figure
from eh_baselines import ConvergenceWarning
from eh_baselines.stopwatch import Stopwatch
from eh_envs.parameters import did_you_mean

FORMAT = 1
_PAPERS = {
    "single-node": single_node.PARTS,
    "random-access": random_access.PARTS,
    "sync-access": sync_access.PARTS,
    "sync-access-precursor": sync_precursor.PARTS,
    "scheduling": scheduling.PARTS,
}


def reproduce(paper: str, folder: Path, quick: bool = False, progress: bool | None = None) -> dict[str, list[Claim]]:
    """Writes PAPER-figN.png and .csv for each figure, and PAPER-claims.csv."""
    if paper != "all" and paper not in _PAPERS:
        raise ValueError(f"unknown paper {paper!r}; {did_you_mean(paper, [*_PAPERS, 'all'])}")
    folder.mkdir(parents=True, exist_ok=True)
    claims: dict[str, list[Claim]] = {name: [] for name in _PAPERS if paper in ("all", name)}
    parts = [(name, part) for name in claims for part in _PAPERS[name]]
    with Stopwatch("reproduce", progress=progress) as watch, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the searches' budgets are part of the method
        for done, (name, part) in enumerate(parts):
            watch.show(done / len(parts), name)
            for result in part(quick):
                if isinstance(result, Figure):
                    save_figure(result, name, folder)
                else:
                    claims[name].append(result)
            rows = [(claim.text, claim.computed, claim.holds) for claim in claims[name]]
            write_csv(folder / f"{name}-claims.csv", ("claim", "computed", "holds"), rows)
        watch.show(1.0)
    return claims
