"""`eh-bench reproduce`."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eh_agents.cli import options
from eh_agents.labels import printable
from eh_agents.reports import tables


def reproduce(
    paper: Annotated[
        str, Argument(help="single-node, random-access, sync-access, sync-access-precursor, scheduling or all.")
    ],
    out: Annotated[Path, Option(help="The folder for the figures and their data.")] = Path("figures"),
    quick: Annotated[bool, Option("--quick", help="Use coarse grids.")] = False,
    json: options.Json = False,
) -> None:
    """Draw a paper's results figures, and check its numeric claims."""
    from eh_agents.papers import FORMAT, reproduce

    with options.only_json(json) as emit:
        claims = reproduce(paper, out, quick, progress=True)
        emit({"format": FORMAT, "claims": {name: [*map(dataclasses.asdict, own)] for name, own in claims.items()}})
        for name, own in claims.items():
            rows = [["holds" if claim.holds else "FAILS", claim.text, claim.computed] for claim in own]
            tables.show(tables.table(name, ["", "the paper's claim", "computed"], [rows], range(3)))
        print(printable(f"The figures (PNG) and their data (CSV) are in {out}."))
