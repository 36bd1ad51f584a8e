"""Writes docs/leaderboard.md and the README's headline rows from docs/leaderboard.json.

With --train it first runs the sweeps behind that file, in sweeps/leaderboard. They resume if interrupted.
"""

import json
import re
import sys
from pathlib import Path

import eh_agents
import eh_envs
from eh_agents.reports.rows import Row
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
BLIND = "EH/SingleNodeBlind-v0"
SOLAR = ("EH/SingleNodeSolar-v0", "EH/RandomAccessSolar-v0")


def train() -> None:
    own_tasks = [task for task in eh_envs.tasks() if task.startswith("EH/")]
    runs, references = [], {}
    for tasks, algorithm in ((own_tasks, "ppo"), (list(TARGETS), "dqn"), ([BLIND], "recurrent-ppo")):
        report = eh_agents.sweep(ROOT / "sweeps" / "leaderboard", tasks, algorithm, range(5), include="all")
        if report.failures:
            raise SystemExit(str(report.failures))
        runs += [{name: value for name, value in run.items() if name != "run"} for run in report.runs]
        references |= report.references
    # What the fitted chain promises for the policies designed on it, against which the trace's cost shows.
    fitted = {
        task: eh_agents.compare(eh_envs.make_model(task).fitted(), include="all", quiet=True).to_dict()["rows"]
        for task in SOLAR
    }
    facts = {"format": FORMAT, "hardware": hardware(), "versions": versions()}
    RESULTS.write_text(json.dumps({**facts, "runs": runs, "references": references, "fitted": fitted}, indent=0) + "\n")


def figure(row: Row) -> str:
    return f"{row.value:.4f}" + ("" if row.exact else f" ± {row.interval:.4f}")


def summary_table(report: Report, tasks: list[str]) -> str:
    rows = []
    for one in (one for one in report.tasks if one["algorithm"] == "ppo" and one["task"] in tasks):
        known = {(row["role"], row["name"]): row["value"] for row in report.references[one["task"]]}
        best, bound = known["baseline", one["best_known"]], known["bound", one["bound"]]
        is_open = one["share"] < TARGETS.get(one["task"], 0.9)
        figures = [f"{best:.4f} `{one['best_known']}`", f"{bound:.4f} `{one['bound']}`", f"{one['value']:.4f}"]
        rows.append([f"`{one['task']}`", *figures, percent(one["share"]) + " (open)" * is_open])
    return markdown_table(["Task", "Best known", "Bound", "PPO, median of 5", "Of best known"], rows)


def task_section(report: Report, task: str) -> str:
    allowed, lines = agent_access(eh_envs.make_model(task)), []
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


def solar_table(report: Report, fitted: dict[str, list[dict]]) -> str:
    rows = []
    for one in (one for one in report.tasks if one["task"] in SOLAR):
        promised, replayed = (
            {row["name"]: row["value"] for row in part[one["task"]]} for part in (fitted, report.references)
        )
        values = promised[one["best_known"]], replayed[one["best_known"]], one["value"], replayed["clairvoyant"]
        rows.append([f"`{one['task']}`", f"`{one['best_known']}`", *(f"{value:.4f}" for value in values)])
    return markdown_table(
        ["Task", "Best Markov design", "On its fitted chain", "On the trace", "PPO", "Clairvoyant bound"], rows
    )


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
    report = summarize(results["runs"], results["references"], {}, [])
    aggregates = [
        [one["algorithm"], str(one["tasks"]), f"{one['iqm']:.3f}", "{:.3f} to {:.3f}".format(*one["interval"])]
        for one in report.algorithms
    ]
    blocks = {
        "headline": summary_table(report, list(TARGETS)),
        "summary": summary_table(report, list(report.references)),
        "aggregates": markdown_table(["Algorithm", "Tasks", "Interquartile mean score", "95% interval"], aggregates),
        "memory": memory_table(report),
        "solar": solar_table(report, results["fitted"]),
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
    if "--train" in sys.argv:
        train()
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
