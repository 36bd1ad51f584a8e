"""A comparison's plot: values or learning curves on the left, and what the policies do on the right."""

from pathlib import Path
from typing import Any

import numpy as np

from eh_agents.families.family import family_of
from eh_agents.reports import figures
from eh_agents.reports.findings import Findings
from eh_agents.reports.labels import printable, task_label, value_unit
from eh_agents.reports.rows import Row, best_known
from eh_agents.reports.tables import row_label
from eh_baselines.scoring import is_central

_BASELINES_SHOWN = 5
_NEAR = 0.8


def _draw_bars(axes: Any, rows: list[Row]) -> None:
    colours = {"learned": "C0", "baseline": "0.55", "bound": "C3"}
    places, labels = (
        -np.arange(len(rows)),
        [printable(row_label(row)) + " (privileged)" * row.privileged for row in rows],
    )
    errors = [row.interval for row in rows]
    axes.barh(places, [row.value for row in rows], xerr=errors, color=[colours[row.role] for row in rows])
    axes.set_yticks(places, labels)


def _draw_curves(axes: Any, result: Findings) -> None:
    ends = []
    for name, curve in result.curves.items():
        steps, _, values, _ = np.transpose(curve)
        axes.plot(steps / 1e6, values, "o-", markersize=4, label=name)
        ends += [values[min(1, len(values) - 1)], values[-1]]
    lines = [row for row in result.rows if row.role == "learned" and row.name not in result.curves]
    # One line for each distinct value near the top; the table has the rest.
    rivals = {round(row.value, 2): row for row in result.rows[::-1] if row.role == "baseline" and not row.privileged}
    lines += [row for value, row in reversed(rivals.items()) if value >= max(rivals) - (1 - _NEAR) * abs(max(rivals))][
        :_BASELINES_SHOWN
    ]
    bounds = [row for row in result.rows if row.role == "bound"][:1]
    for number, row in enumerate(lines, len(result.curves)):
        axes.axhline(row.value, color=f"C{number}", linewidth=1, label=row.name)
    for row in bounds:
        axes.axhline(row.value, color="black", linestyle="--", linewidth=1, label=f"bound: {row_label(row)}")
    shown = ends + [row.value for row in lines + bounds]
    margin = 0.15 * np.ptp(shown) + 1e-9
    axes.set(xlabel="million steps", ylim=(min(shown) - 4 * margin, max(shown) + margin / 3))
    figures.legend(axes, loc="lower right")


def _portrayed(result: Findings) -> list[Row]:
    """The best agent, and its family's rival or else the best baseline of its class."""
    learned = [row for row in result.rows if row.role == "learned" and (row.role, row.name) in result.policies][:1]
    rivals = [row for row in result.rows if ("baseline", row.name) in result.policies and not row.privileged]
    rivals = [row for row in rivals if row.name == family_of(result.model).rival] or rivals
    best = best_known(rivals, {use for row in rivals for use in row.access})
    return learned + ([best] if best else [])


def plot_comparison(result: Findings, path: Path) -> None:
    with figures.figure(path, task_label(result.env, result.kwargs), 2) as (left, right):
        unit = value_unit(result.model)
        if result.curves and all(result.curves.values()):
            _draw_curves(left, result)
            left.set_ylabel(unit)
        else:
            _draw_bars(left, result.rows)
            left.set_xlabel(unit)
        if (portray := family_of(result.model).portrait) is None:
            right.remove()
            return
        for row in _portrayed(result):
            policy = result.policies[row.role, row.name]
            portrait = portray(policy, result.model, is_central(policy, result.model))
            for number, (condition, (x, y)) in enumerate(portrait.lines.items()):
                style = "o-" if row.role == "learned" else "x--"
                right.plot(
                    x, y, style, color=f"C{number}", markersize=4, label=", ".join(filter(None, [row.name, condition]))
                )
            right.set(xlabel=portrait.x, ylabel=portrait.y)
        figures.legend(right)
