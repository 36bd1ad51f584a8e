"""Writes docs/leaderboard.md and the README's headline rows from docs/leaderboard.json.

With --train it first runs the sweeps behind that file, in sweeps/leaderboard. They resume if interrupted. Task ids
after it limit that to those tasks, and --only to some algorithms; the other results are kept. --references computes
the baselines and bounds alone.
"""

import argparse
import json
import re
from dataclasses import asdict
from pathlib import Path

import filelock

import eh_agents
import eh_envs
from eh_agents.comparing.references import references
from eh_agents.reports.rows import Row, best_known, share_of, shortfall, tightest_bound
from eh_agents.reports.tables import percent, row_label
from eh_agents.sweeps.report import FORMAT, Report, summarize
from eh_agents.training.runs import versions
from eh_baselines.core.family import agent_access
from eh_envs.files import read_json
from machine import hardware, markdown_table

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "leaderboard.json"
# The share of the best known policy that the median PPO seed should reach. It is 0.9 on the other tasks.
TARGETS = {"EH/SingleNode-v0": 0.98, "EH/RandomAccess-v0": 0.98, "EH/SyncAccess-v0": 0.95, "EH/Scheduling-v0": 0.98}
HEADLINE = (*TARGETS, "EH/Queue-v0")
BLIND = "EH/SingleNodeBlind-v0"
SOLAR = ("EH/SingleNodeSolar-v0", "EH/RandomAccessSolar-v0")
# No tuning has seen these.
SEEDS = range(1000, 1005)
MEMORY = ("EH/SyncAccessMemory-v0", "EH/SchedulingMemory-v0", "EH/SchedulingLargeMemory-v0")
TEAMS = ("EH/RandomAccess-v0", "EH/RandomAccessUneven-v0", "EH/SyncAccess-v0")
BENCHMARL, BENCHMARL_SLOTS = ("ippo", "mappo", "vdn", "qmix"), 200_000


def own_tasks() -> list[str]:
    return [task for task in eh_envs.tasks() if task.startswith("EH/")]


# Each name's algorithm, tasks, and changes to the shipped settings.
ENTRANTS = {
    "ppo": ("ppo", own_tasks(), {}),
    "unaided-ppo": ("ppo", own_tasks(), {"head": "plain", "credit": "team"}),
    "dqn": ("dqn", list(TARGETS), {}),
    "recurrent-ppo": ("recurrent-ppo", [BLIND, *MEMORY], {}),
    **{name: (name, TEAMS, {}) for name in BENCHMARL},
}


def store(runs: list[dict], known: dict[str, list[dict]]) -> None:
    """They take the place of earlier results for the same task and algorithm."""
    (ROOT / "sweeps").mkdir(exist_ok=True)
    with filelock.FileLock(ROOT / "sweeps" / ".leaderboard.lock"):
        results, order = read_json(RESULTS, "leaderboard", FORMAT), own_tasks()
        redone = {(run["task"], run["algorithm"]) for run in runs}
        runs = [run for run in results["runs"] if (run["task"], run["algorithm"]) not in redone] + runs
        known = results["references"] | known
        facts = {"format": FORMAT, "hardware": hardware(), "versions": versions()}
        runs.sort(key=lambda run: (order.index(run["task"]), list(ENTRANTS).index(run["algorithm"])))
        known = {task: known[task] for task in order if task in known}
        RESULTS.write_text(json.dumps({**facts, "runs": runs, "references": known}, indent=0) + "\n")


def train(chosen: list[str], names: list[str], workers: int | None) -> None:
    for name in names:
        algorithm, tasks, settings = ENTRANTS[name]
        for task in (task for task in chosen if task in tasks):
            folder = ROOT / "sweeps" / "leaderboard" / task.partition("/")[2]
            budget = {"steps": BENCHMARL_SLOTS * eh_envs.make_model(task).agents} if name in BENCHMARL else {}
            report = eh_agents.sweep(folder, task, algorithm, SEEDS, settings=settings | budget, workers=workers)
            if report.failures:
                raise SystemExit(str(report.failures))
            store([{key: run[key] for key in run if key != "run"} | {"algorithm": name} for run in report.runs], {})


def solve(tasks: list[str]) -> None:
    for task in tasks:
        store([], {task: [asdict(row) for row in references(eh_envs.make_model(task).held_out(), ["all"]).rows]})


def widest_class(task: str) -> frozenset[str]:
    """Any agent that plays the task's own observations: with memory, its number and a clock."""
    return agent_access(eh_envs.make_model(task), memory=True, numbered=True)


def standing(runs: list[dict], rows: list[dict], task: str) -> tuple[Row, Row, Row]:
    """The best baseline, the best policy that anyone has, and the tightest bound."""
    known, allowed = [Row(**row) for row in rows], widest_class(task)
    baseline = best_known(known, allowed)
    # The best of several simulated runs is partly luck, so it must lead by more than its noise.
    leaders = [
        run
        for run in runs
        if run["task"] == task and run["value"] - 3 * run["stderr"] > baseline.value + baseline.interval + 1e-6
    ]
    top = max(leaders, key=lambda run: run["value"], default=None)
    best = baseline if top is None else Row(name=top["algorithm"], role="learned", value=top["value"])
    return baseline, best, tightest_bound(known, allowed)


def remeasured(results: dict) -> list[dict]:
    """Each run against today's best known policy and bound, whatever class it is in."""
    runs = []
    for run in results["runs"]:
        known = results["references"][run["task"]]
        _, best, bound = standing(results["runs"], known, run["task"])
        random = next(row["value"] for row in known if row["name"] == "random")
        figures = {"share": share_of(run["value"], best.value), "gap": shortfall(run["value"], bound.value)}
        names = {"best_known": best.name, "bound": bound.name}
        runs.append(run | figures | names | {"score": (run["value"] - random) / (best.value - random)})
    return runs


def figure(row: Row) -> str:
    return f"{row.value:.4f}" + ("" if row.exact else f" ± {row.interval:.4f}")


def summary_table(report: Report, tasks: list[str]) -> str:
    rows = []
    for one in (one for one in report.tasks if one["algorithm"] == "ppo" and one["task"] in tasks):
        _, best, bound = standing(report.runs, report.references[one["task"]], one["task"])
        is_open = one["share"] < TARGETS.get(one["task"], 0.9)
        figures = [f"{best.value:.4f} `{best.name}`", f"{bound.value:.4f} `{bound.name}`"]
        gap = f"{round(100 * shortfall(best.value, bound.value), 2) + 0.0:.2f}%"
        rows.append(
            [f"`{one['task']}`", *figures, gap, f"{one['value']:.4f}", percent(one["share"]) + " (open)" * is_open]
        )
    return markdown_table(["Task", "Best known", "Bound", "Gap", "PPO, median of 5", "Of best known"], rows)


def task_section(report: Report, task: str) -> str:
    allowed, lines = widest_class(task), []
    for one in (one for one in report.tasks if one["task"] == task):
        value = f"{one['value']:.4f} ({one['lowest']:.4f} to {one['highest']:.4f})"
        note = f"score {one['score']:.3f}, gap {percent(one['gap'])}; {one['steps']:,} steps, {one['seconds']:.0f} s"
        lines.append(((0, -one["value"]), [f"**{one['algorithm']}**", "learned", value, note]))
    for row in (Row(**row) for row in report.references[task]):
        role = "privileged" if row.role == "baseline" and not set(row.access) <= allowed else row.role
        order = (2, row.value) if role == "bound" else (role == "privileged", -row.value)
        lines.append(
            (order, [row_label(row), role, figure(row), f"{'covers' if role == 'bound' else 'sees'} {row.sees}"])
        )
    return f"### {task}\n\n" + markdown_table(["", "Role", "Value", "Note"], [cells for _, cells in sorted(lines)])


def solar_table(report: Report) -> str:
    rows = []
    for one in (one for one in report.tasks if one["task"] in SOLAR):
        known = {row["name"]: row for row in report.references[one["task"]]}
        markov = best_known(
            [Row(**row) for name, row in known.items() if name != "time-of-day"], widest_class(one["task"])
        )
        values = f"{markov.value:.4f} `{markov.name}`", f"{known['time-of-day']['value']:.4f}"
        rows.append([f"`{one['task']}`", *values, f"{one['value']:.4f}", f"{one['highest']:.4f}"])
    return markdown_table(["Task", "Best Markov design", "`time-of-day`", "PPO, median", "PPO, best seed"], rows)


def memory_table(report: Report) -> str:
    known = {row["name"]: row["value"] for row in report.references[BLIND]}
    rows = []
    for one in (one for one in report.tasks if one["task"] == BLIND):
        runs = [run for run in report.runs if (run["task"], run["algorithm"]) == (BLIND, one["algorithm"])]
        ahead = sum(run["value"] - 2 * run["stderr"] > known["memoryless"] for run in runs)
        rows.append([one["algorithm"], f"{one['value']:.4f}", f"{ahead} of {len(runs)}"])
    rows += [[f"`{name}`", f"{known[name]:.4f}", ""] for name in ("memoryless", "belief")]
    return markdown_table(["", "Value", "Seeds above `memoryless`"], rows)


def pages() -> dict[Path, str]:
    """Each page with its generated blocks filled in."""
    results = read_json(RESULTS, "leaderboard", FORMAT)
    report = summarize(remeasured(results), results["references"], {}, [])
    aggregates = [
        [one["algorithm"], str(one["tasks"]), f"{one['iqm']:.3f}", "{:.3f} to {:.3f}".format(*one["interval"])]
        for one in report.algorithms
    ]
    blocks = {
        "headline": summary_table(report, list(HEADLINE)),
        "summary": summary_table(report, list(report.references)),
        "aggregates": markdown_table(["Algorithm", "Tasks", "Interquartile mean score", "95% interval"], aggregates),
        "memory": memory_table(report),
        "solar": solar_table(report),
        "tasks": "\n\n".join(task_section(report, task) for task in report.references),
        "hardware": f"Measured on {results['hardware']}, with torch {results['versions']['torch']}.",
    }
    block = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    paths = (ROOT / "README.md", ROOT / "docs" / "leaderboard.md")
    return {
        path: block.sub(lambda old: f"{old[1]}{blocks[old[2]]}\n{old[3]}", path.read_text(encoding="utf-8"))
        for path in paths
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", nargs="*", metavar="TASK")
    parser.add_argument("--only", nargs="+", default=list(ENTRANTS), choices=ENTRANTS, metavar="ALGORITHM")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--references", nargs="*", metavar="TASK")
    given = parser.parse_args()
    if given.train is not None:
        train(given.train or own_tasks(), given.only, given.workers)
    if given.references is not None:
        solve(given.references or own_tasks())
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
