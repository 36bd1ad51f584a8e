"""Michelusi and Zorzi."""

from typing import Any

import numpy as np

from eh_agents.papers.results import Claim, Figure, Panel, Results, bounds, loss, solution, values, within
from eh_envs.arrays import Array

TASK = "EH/RandomAccess-v0"
_RATES = {"harvest_prob = 1/nodes": None, "harvest_prob = 0.1": 0.1, "harvest_prob = 0.01": 0.01}
_POLICIES = {"SNE": "sne", "HEUR": "heuristic", "EBP": "energy-balanced", "NBP": "network-balanced"}


def _points(sizes: Array, capacity: int, rate: float | None) -> list[dict[str, Any]]:
    return [{"nodes": nodes, "capacity": capacity, "harvest_prob": rate or 1 / nodes} for nodes in sizes.tolist()]


def _utilities(points: list[dict[str, Any]]) -> dict[str, Array]:
    lines = {label: values(name, TASK, points) for label, name in _POLICIES.items()}
    if points[0]["capacity"] == 1:
        return {"GOP": values("global-optimum", TASK, points), **lines}
    return {"UB": bounds("symmetric", TASK, points), **lines}


def _rising(text: str, curves: list[Array]) -> Claim:
    least = min(np.diff(curve).min() for curve in curves)
    return Claim(f"{text} rises with the number of nodes", f"least rise {least:.2g}", least > 0)


def _all(quick: bool) -> Results:
    sizes = np.array([2, 3, 5, 10, 20, 30]) if quick else np.arange(2, 31)
    grids = {size: {title: _points(sizes, size, rate) for title, rate in _RATES.items()} for size in (1, 10)}
    small, large = ({title: _utilities(points) for title, points in grid.items()} for grid in grids.values())
    for number, capacity, by_rate in ((2, 1, small), (3, 10, large)):
        panels = [Panel("nodes", "utility a slot", sizes, lines, title) for title, lines in by_rate.items()]
        yield Figure(number, f"capacity {capacity}", panels)
    prices = {
        f"capacity {size}, {title}": np.array([solution("sne", TASK, **point).details["lambda"] for point in points])
        for size, grid in grids.items()
        for title, points in grid.items()
    }
    yield Figure(4, "the equilibrium's multiplier", [Panel("nodes", "λ*", sizes, prices)])

    apart = max(np.abs(lines["SNE"] - lines["GOP"]).max() for lines in small.values())
    yield Claim("SNE equals the global optimum at capacity 1", f"at most {apart:.0e} apart", apart < 1e-7)
    yield within("SNE against the bound at capacity 10", [loss(one["SNE"], one["UB"]) for one in large.values()], 3)
    yield within("HEUR against GOP at capacity 1", [loss(one["HEUR"], one["GOP"]) for one in small.values()], 18)
    yield within("HEUR against the bound at capacity 10", [loss(one["HEUR"], one["UB"]) for one in large.values()], 9)
    yield _rising("SNE's utility", [lines["SNE"] for lines in (*small.values(), *large.values())])
    yield _rising("λ*", list(prices.values()))
    for capacity, by_rate in ((1, small), (10, large)):
        energy, network = (by_rate["harvest_prob = 0.01"][name] for name in ("EBP", "NBP"))
        worst = (energy / network).argmin()
        computed = f"{energy[worst]:.3f} against {network[worst]:.3f} at {sizes[worst]} nodes, harvest_prob 0.01"
        text = f"EBP beats NBP when harvest_prob ≤ 1/nodes, at capacity {capacity}"
        yield Claim(text, computed, energy[worst] >= network[worst])


PARTS = (_all,)
