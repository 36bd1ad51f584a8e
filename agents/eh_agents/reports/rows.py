"""The rows of a report, and who may be measured against whom."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from eh_baselines.core.access import Access
from eh_baselines.solution import Score


@dataclass(kw_only=True)
class Row:
    """An agent, a baseline or a bound in a `Comparison`.

    `access` is what a policy may use, or what a bound allows. `interval` is half of the 95% one.

    `share` is the value over that of `best_known`, the best baseline that uses no more. `gap` is how far the
    value is below `bound`, the tightest that covers it, as a share of that bound.
    """

    name: str
    role: Literal["learned", "baseline", "bound"]
    value: float
    stderr: float = 0.0
    interval: float = 0.0
    exact: bool = True
    sees: str = ""
    access: list[str] = field(default_factory=list)
    privileged: bool = False
    converged: bool = True
    share: float | None = None
    best_known: str | None = None
    gap: float | None = None
    bound: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    reason: str = ""
    settled: bool = True
    trace_part: str | None = None

    @classmethod
    def of(cls, score: Score, access: Access, **fields: Any) -> "Row":
        figures: dict[str, Any] = {"value": float(score.value), "stderr": score.stderr, "interval": score.interval}
        figures |= {name: getattr(score, name) for name in ("reason", "settled", "trace_part")}
        return cls(**figures, exact=score.exact, metrics=score.metrics, access=sorted(access), **fields)


def best_known(rows: Iterable[Row], access: Iterable[str]) -> Row | None:
    rivals = [row for row in rows if row.role == "baseline" and set(row.access) <= set(access)]
    # Rounded, so that equal policies tie and the first listed is named.
    return max(rivals, key=lambda row: round(row.value, 8), default=None)


def tightest_bound(rows: Iterable[Row], access: Iterable[str]) -> Row | None:
    covering = [row for row in rows if row.role == "bound" and set(row.access) >= set(access)]
    return min(covering, key=lambda row: row.value, default=None)


def _exceeds(row: Row, bound: Row, margin: float = 0.0) -> bool:
    # Exact scores on a grid of utilities, and solvers' tolerances, leave errors far below what is printed.
    return row.value - margin > bound.value + 1e-6 * abs(bound.value)


def shortfall(value: float, reference: float) -> float | None:
    """How far a value is below another, as a share of that one's size. So a cost of 11 is 10% short of one of 10."""
    if reference == 0:
        return 0.0 if value == 0 else None
    return (reference - value) / abs(reference)


def share_of(value: float, best: float) -> float | None:
    """1 at the best value, and less below it. Between two costs it is the best one over the other."""
    if best < 0 and value < 0:
        return best / value
    short = shortfall(value, best)
    return None if short is None else 1 - short


def measure(row: Row, references: list[Row], access: Iterable[str]) -> list[str]:
    """Fill in the row's distances, as a member of the class `access`. Returns what a reader must be told."""
    best, bound, notes = best_known(references, access), tightest_bound(references, access), []
    if not row.settled:
        notes.append(f"{row.name} was still drifting when its run ended, so this is not its long-run value.")
    while bound is not None and row.settled and _exceeds(row, bound, 2 * row.interval):
        notes.append(f"{row.name} is above {bound.name}, so it must use more than that bound covers: {bound.sees}.")
        bound = tightest_bound([one for one in references if set(one.access) > set(bound.access)], access)
    if bound is not None and _exceeds(row, bound):
        cause = (
            "its simulation's noise explains that" if row.settled else "it still spends the energy that it began with"
        )
        notes.append(f"{row.name} is above the bound {bound.name}: {cause}.")
    if best is not None and (share := share_of(row.value, best.value)) is not None:
        row.share, row.best_known = share, best.name
    if bound is not None and (gap := shortfall(row.value, bound.value)) is not None:
        row.gap, row.bound = gap, bound.name
    if row.role == "learned" and best is not None and _exceeds(row, best, row.interval + best.interval):
        notes.append(f"{row.name} beats every baseline of its class, so it is the best known policy here.")
    return notes
