"""The conference version of Biason, Dey and Zorzi. Its numbers are lost, so the parameters are ours."""

import numpy as np

from eh_agents.papers.results import Claim, Figure, Panel, Results, about, bounds, loss, values
from eh_agents.papers.sync_courses import SLOTS, TASK, battery_panel, course, send_panel

# Those of EH/SyncAccessEpisodic-v0. The paper's discount is 1 − sync_prob.
_OURS = {"capacity": 5, "tx_cost": 1, "sync_prob": 0.1}
_STARTS = {"from empty": 0, "from full": 5}


def _courses(quick: bool) -> Results:
    played = {name: course(quick, **_OURS, harvest_prob=0.1, initial_battery=level) for name, level in _STARTS.items()}
    for number, (name, one) in enumerate(played.items(), 3):
        yield Figure(number, "harvest_prob 0.1", [send_panel(name, one)])
    yield Figure(5, "harvest_prob 0.1", [battery_panel("", played)])
    empty, full = played.values()
    yield about("The later send probability at harvest 0.1", empty.send[SLOTS // 2 :].mean(), 0.1, 0.02, "")
    apart = np.abs(empty.battery[-1] - full.battery[-1]).max()
    yield Claim("Batteries forget their start (to a tenth of it)", f"{apart:.2f} quanta apart at the end", apart < 0.5)


def _rewards(quick: bool) -> Results:
    rates, lines, gaps = np.linspace(0.1, 0.9, 3 if quick else 9).round(1), {}, []
    for name, level in _STARTS.items():
        points = [{**_OURS, "episodic": True, "harvest_prob": rate, "initial_battery": level} for rate in rates]
        ceiling = lines[f"centralised, {name}"] = bounds("centralized", TASK, points)
        found = lines[f"parametric, {name}"] = values(
            "mps-parametric", TASK, points, {"max_trials": 3 if quick else 20}
        )
        gaps.append(loss(found, ceiling).mean())
    yield Figure(6, "the discounted reward", [Panel("harvest_prob", "nats", rates, lines)])
    yield Claim(
        "The gap is wider from empty than from full", f"{gaps[0]:.1f}% against {gaps[1]:.1f}%", gaps[0] > gaps[1]
    )


PARTS = (_courses, _rewards)
