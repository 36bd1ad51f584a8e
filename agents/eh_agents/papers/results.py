"""What reproducing a paper yields."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eh_agents.files import write_csv
from eh_agents.reports import figures
from eh_baselines import Solution, bound, solve
from eh_envs import make_model
from eh_envs.arrays import Array
from eh_envs.model import Model


@dataclass(frozen=True)
class Claim:
    text: str
    computed: str
    holds: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "holds", bool(self.holds))


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    x: Any
    lines: Mapping[str, Any]
    title: str = ""


@dataclass(frozen=True)
class Figure:
    number: int
    title: str
    panels: list[Panel]


Results = Iterator[Figure | Claim]


@functools.lru_cache(maxsize=64)
def _solved(name: str, model: Model, options: tuple[tuple[str, Any], ...]) -> Solution:
    return solve(name, model, **dict(options))


def solution(name: str, task: str, options: dict[str, Any] | None = None, **parameters: Any) -> Solution:
    """Figures and claims share many points, so the latest are kept."""
    return _solved(name, make_model(task, **parameters), tuple(sorted((options or {}).items())))


def values(name: str, task: str, points: list[dict[str, Any]], options: dict[str, Any] | None = None) -> Array:
    return np.array([solution(name, task, options, **point).value for point in points])


def bounds(name: str, task: str, points: list[dict[str, Any]]) -> Array:
    return np.array([bound(name, make_model(task, **point)) for point in points])


def loss(value: Any, reference: Any) -> Any:
    """In per cent."""
    return 100 * (1 - value / reference)


def within(text: str, losses: Any, limit: float, rounding: float = 0.5) -> Claim:
    """The papers round their percentages, so a claim holds up to half of its last digit."""
    worst = float(np.max(losses))
    return Claim(f"{text}: within {limit:g}%", f"{worst:.2f}%", worst < limit + rounding)


def about(text: str, computed: float, claimed: float, rounding: float = 0.5, unit: str = "%") -> Claim:
    return Claim(f"{text}: about {claimed:g}{unit}", f"{computed:.2f}{unit}", abs(computed - claimed) <= rounding)


def save_figure(figure: Figure, paper: str, folder: Path) -> None:
    stem, title = f"{paper}-fig{figure.number}", f"{paper}, Fig. {figure.number}: {figure.title}"
    size = (7.6, 4.4) if len(figure.panels) == 1 else (4.8, 4.2)
    with figures.figure(folder / f"{stem}.png", title, len(figure.panels), size) as all_axes:
        for axes, panel in zip(all_axes, figure.panels, strict=True):
            for number, (name, y) in enumerate(panel.lines.items()):
                axes.plot(panel.x, y, marker="osd^vx+*<>"[number % 10], markersize=3, linewidth=1.2, label=name)
            axes.set(xlabel=panel.x_label, ylabel=panel.y_label, title=panel.title)
            crowded = len(panel.lines) > 5 and len(figure.panels) == 1
            figures.legend(axes, **({"loc": "center left", "bbox_to_anchor": (1, 0.5)} if crowded else {}))
    rows = [
        (panel.title, name, panel.x_label, float(x), panel.y_label, float(y))
        for panel in figure.panels
        for name, line in panel.lines.items()
        for x, y in zip(panel.x, line, strict=True)
    ]
    write_csv(folder / f"{stem}.csv", ("panel", "series", "x_name", "x", "y_name", "y"), rows)
