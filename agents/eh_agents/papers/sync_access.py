"""Biason, Dey and Zorzi. Figs. 8 and 9 follow the text, since their captions are wrong."""

from typing import Any

import numpy as np

from eh_agents.papers.results import Claim, Figure, Panel, Results, about, bounds, loss, solution, values, within
from eh_agents.papers.sync_courses import SLOTS, TASK, battery_panel, course, send_panel
from eh_baselines.sync_access.wcsp_backup import is_installed
from eh_envs import make_model

_STARTS = {"from empty": 0, "from full": 8}
_SIMPLE = ("orthogonal", "symmetric")


def _rates(quick: bool) -> Any:
    return np.array([0.1, 0.5, 0.9]) if quick else np.linspace(0.1, 0.9, 9).round(1)


def _single_slot(quick: bool) -> Results:
    gains = make_model(TASK, action_levels=101).gains  # type: ignore[attr-defined]
    sends = np.linspace(0, 1, 101)
    lines = {
        f"node 1 sends with {sends[b]:g}": gains[0] * (1 - sends[b]) + gains[1, b] * (1 - sends)
        for b in range(0, 101, 25)
    }
    yield Figure(2, "the reward of one slot", [Panel("node 0's send probability", "nats", sends, lines)])
    rewards = np.outer(gains[0], 1 - sends) + np.outer(1 - sends, gains[1])
    best = sends[list(np.unravel_index(rewards.argmax(), rewards.shape))].tolist()
    yield Claim("With free energy the best slot has one sender", f"send probabilities {best}", sorted(best) == [0, 1])


def _courses(quick: bool) -> Results:
    played = {
        rate: {name: course(quick, harvest_prob=rate, initial_battery=level) for name, level in _STARTS.items()}
        for rate in (0.1, 0.9)
    }
    for number, rate in ((4, 0.1), (5, 0.9)):
        yield Figure(number, f"harvest_prob {rate}", [send_panel(name, one) for name, one in played[rate].items()])
    yield Figure(6, "battery levels", [battery_panel(f"harvest_prob {rate}", one) for rate, one in played.items()])
    scarce, rich = (played[rate]["from empty"] for rate in (0.1, 0.9))
    yield Claim("Both nodes send at harvest 0.1", f"quieter over louder: {scarce.overlap:.2f}", scarce.overlap > 0.25)
    yield Claim("They take turns at harvest 0.9", f"quieter over louder: {rich.overlap:.2f}", rich.overlap < 0.05)
    yield about("The later send probability at harvest 0.1", scarce.send[SLOTS // 2 :].mean(), 0.05, 0.01, "")


def _internal(quick: bool) -> Results:
    searched = "mps-wcsp" if is_installed() else "mps"
    options = {searched: {"max_trials": 1}, "mps-parametric": {"max_trials": 3 if quick else 20}}
    panels, shares = [], {}
    for title, level in _STARTS.items():
        points = [
            {"harvest_prob": rate, "sync_prob": 0.2, "episodic": True, "initial_battery": level}
            for rate in _rates(quick)
        ]
        ceiling = bounds("centralized", TASK, points)
        shares[title] = {name: values(name, TASK, points, options.get(name)) / ceiling for name in (*options, *_SIMPLE)}
        panels.append(Panel("harvest_prob", "share of the centralised value", _rates(quick), shares[title], title))
    yield Figure(7, "the internal layer at sync_prob 0.2", panels)
    yield within(f"{searched} against centralised", [loss(lines[searched], 1) for lines in shares.values()], 15, 0)
    empty = shares["from empty"]
    yield about("The harvest_prob of its lowest share", _rates(quick)[empty[searched].argmin()], 0.5, 0.11, "")
    behind = loss(np.maximum(*(empty[name] for name in _SIMPLE)), empty[searched])
    text = "From empty batteries, orthogonal and symmetric are strongly suboptimal (taken as over 5%)"
    yield Claim(text, f"the better is {abs(behind.min()):.1f}% to {behind.max():.1f}% behind", behind.max() > 5)


def _iterations(quick: bool) -> Results:
    count, lines = 4 if quick else 8, {}
    for sync_prob in (0.2,) if quick else (0.05, 0.2, 0.5):
        options = {
            "warm_start": False,
            "max_iterations": count,
            "max_trials": 1,
            "time_limit": 3600.0,
            "tolerance": 0.0,
        }
        found = solution("mps-parametric", TASK, options, sync_prob=sync_prob)
        lines[f"sync_prob {sync_prob}"] = np.pad(found.details["steps"], (0, count - found.iterations), "edge")
    lines["centralised"] = bounds("centralized", TASK, [{}] * count)
    yield Figure(
        8, "the external value iteration", [Panel("iteration", "step in z a slot", np.arange(1, count + 1), lines)]
    )


def _external(quick: bool) -> Results:
    rates, sync_prob = _rates(quick), 0.2 if quick else 0.05
    points = [{"harvest_prob": rate, "sync_prob": sync_prob} for rate in rates]
    lines = {"centralised": bounds("centralized", TASK, points)}
    lines["mps-parametric"] = values("mps-parametric", TASK, points, {"max_iterations": 1, "max_trials": 1})
    lines |= {name: values(name, TASK, points) for name in _SIMPLE}
    yield Figure(9, f"the long run at sync_prob {sync_prob}", [Panel("harvest_prob", "nats a slot", rates, lines)])
    losses = loss(lines["mps-parametric"], lines["centralised"])
    yield Claim(
        "Parametric is very close to the bound (taken as 5%)", f"at most {losses.max():.1f}% below", losses.max() < 5
    )
    least = np.diff(lines["mps-parametric"]).min()
    yield Claim("Its gain rises with the harvest", f"least rise {least:.3f}", least > 0)


PARTS = (_single_slot, _courses, _internal, _iterations, _external)
