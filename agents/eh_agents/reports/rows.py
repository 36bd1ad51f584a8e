"""The rows of a report, and who may be measured against whom."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from eh_baselines.core.access import Access
from eh_baselines.solution import Score


@dataclass(kw_only=True)
class Row:
    """`access` is what a policy may use, or what a bound allows. `interval` is half of the 95% one.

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

    @classmethod
    def of(cls, score: Score, access: Access, **fields: Any) -> "Row":
        figures: dict[str, Any] = {"value": float(score.value), "stderr": score.stderr, "interval": score.interval}
        return cls(**figures, exact=score.exact, metrics=score.metrics, access=sorted(access), **fields)


def best_known(rows: Iterable[Row], access: Iterable[str]) -> Row | None:
    rivals = [row for row in rows if row.role == "baseline" and set(row.access) <= set(access)]
    # Rounded, so that equal policies tie and the first listed is named.
    return max(rivals, key=lambda row: round(row.value, 8), default=None)


def tightest_bound(rows: Iterable[Row], access: Iterable[str]) -> Row | None:
    covering = [row for row in rows if row.role == "bound" and set(row.access) >= set(access)]
    return min(covering, key=lambda row: row.value, default=None)


def measure(row: Row, references: list[Row], access: Iterable[str]) -> None:
    """Fill in the row's distances, as a member of the class `access`."""
    best, bound = best_known(references, access), tightest_bound(references, access)
    if best is not None and best.value > 0:
        row.share, row.best_known = row.value / best.value, best.name
    if bound is not None and bound.value > 0:
        row.gap, row.bound = 1 - row.value / bound.value, bound.name
