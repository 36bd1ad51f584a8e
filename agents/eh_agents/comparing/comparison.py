"""Learned policies beside the baselines and bounds of their task."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from eh_agents.comparing.references import check_included, references
from eh_agents.reports import tables
from eh_agents.reports.findings import Findings
from eh_agents.reports.labels import shown_kwargs, task_label
from eh_agents.reports.rows import Row, measure
from eh_agents.training.runs import Run, load_run
from eh_baselines.core.family import agent_access
from eh_baselines.errors import NotApplicableError
from eh_baselines.scoring import is_central, memoryless_rule, score_policy, with_predict
from eh_envs.files import PathLike, write_csv, write_json
from eh_envs.model import Model
from eh_envs.registry import make_model
from eh_envs.traces.replay import ReplayingModel

FORMAT = 1
_CSV_FIELDS = ("name", "role", "value", "stderr", "interval", "exact", "privileged", "share", "gap", "bound", "sees")


class Comparison(Findings):
    """The rows of a comparison, with ways to print and save them."""

    def __str__(self) -> str:
        return tables.as_text(self._table(), self.notes)

    def print(self) -> None:
        tables.show(self._table(), self.notes)

    def _table(self) -> Any:
        return tables.comparison_table(task_label(self.env, self.kwargs), self.model, self.rows)

    def to_dict(self) -> dict[str, Any]:
        rows = [dataclasses.asdict(row) for row in self.rows]
        return {"format": FORMAT, "env": self.env, "kwargs": self.kwargs, "rows": rows, "notes": self.notes}

    def to_json(self, path: PathLike) -> None:
        write_json(Path(path), self.to_dict())

    def to_csv(self, path: PathLike) -> None:
        metrics = sorted({name for row in self.rows for name in row.metrics})
        cells = ([*(getattr(row, name) for name in _CSV_FIELDS), *map(row.metrics.get, metrics)] for row in self.rows)
        write_csv(Path(path), [*_CSV_FIELDS, *metrics], cells)

    def plot(self, path: PathLike) -> None:
        """The learning curves against the baselines, and the learned policy beside the best known one."""
        from eh_agents.reports.comparison_plot import plot_comparison

        plot_comparison(self, Path(path))


def learned_row(name: str, policy: Any, model: Model, central: bool | None, deterministic: bool, seed: int) -> Row:
    central = is_central(policy, model, central)
    policy = with_predict(policy, model, central)
    score = score_policy(policy, model, central=central, deterministic=deterministic, seed=seed)
    memory = False
    if not central and not score.exact:
        try:
            memoryless_rule(policy, model, deterministic)
        except NotApplicableError:
            memory = True
    sees = "every node's observation" if central else f"its observation{'s so far' if memory else ''}"
    return Row.of(score, agent_access(model, central=central, memory=memory), name=name, role="learned", sees=sees)


def _ranked(learned: list[Row], known: list[Row], model: Model, notes: list[str]) -> list[Row]:
    """Baselines that use more than some agent may are set apart, and bounds that cover no agent are dropped."""
    classes = [set(row.access) for row in learned]
    common = set.intersection(*classes) if classes else set(agent_access(model))
    for row in learned:
        row.privileged = set(row.access) > common
        measure(row, known, row.access)
        if row.gap is not None:
            notes.append(
                f"{row.name} is {tables.percent(row.gap)} below {row.bound}, the tightest bound that covers it."
            )
    policies, bounds = list(learned), []
    for row in known:
        if row.role == "baseline":
            row.privileged = not set(row.access) <= common
            if not row.privileged:
                measure(row, known, common)
            policies.append(row)
        elif not classes or any(set(row.access) >= allowed for allowed in classes):
            bounds.append(row)
        else:
            notes.append(f"{row.name} is no bound for these agents: it covers {row.sees}.")
    return sorted(policies, key=lambda row: (row.privileged, -row.value)) + sorted(bounds, key=lambda row: row.value)


def compare(
    task: Any,
    agents: Mapping[str, Any] | None = None,
    /,
    *,
    include: Collection[str] = (),
    central: bool | None = None,
    deterministic: bool = True,
    seed: int = 0,
    cache: bool = True,
    plot: PathLike | None = None,
    quiet: bool = False,
    progress: bool | None = None,
    **parameters: Any,
) -> Comparison:
    """Score `agents` by name, and print them beside every baseline and bound.

    An agent is anything that `evaluate` takes, a `Run`, or a run folder. Baselines that take minutes are left out
    unless they are cached or named in `include` ("all" names them all). Other keywords are the task's parameters.
    """
    if agents is not None and not isinstance(agents, Mapping):
        raise TypeError(
            f"agents must map names to policies, as in {{'mine': policy}}, not be a {type(agents).__name__}"
        )
    model, include = make_model(task, **parameters).held_out(), [include] if isinstance(include, str) else include
    check_included(model, include)
    learned, policies, curves = [], {}, {}
    for name, agent in (agents or {}).items():
        agent, is_controller = load_run(agent) if isinstance(agent, str | os.PathLike) else agent, central
        if isinstance(agent, Run):
            if agent.model.held_out() == model:
                curves[str(name)] = agent.record.curve
            check_same_spaces(str(name), agent, model)
            agent, is_controller = agent.agent, agent.record.central
        learned.append(learned_row(str(name), agent, model, is_controller, deterministic, seed))
        policies["learned", str(name)] = with_predict(agent, model, is_central(agent, model, is_controller))
    known = references(model, include, cache, progress)
    policies |= {("baseline", name): policy for name, policy in known.policies.items()}
    if isinstance(model, ReplayingModel) and model.replays_trace:
        known.notes.append(
            f"Baselines are designed on the fitted chain; all are scored on the {model.trace_part} part."
        )
    rows = _ranked(learned, known.rows, model, known.notes)
    name = task if isinstance(task, str) else getattr(getattr(task, "spec", None), "id", model.family)
    result = Comparison(name, shown_kwargs(model, parameters), model, rows, known.notes, policies, curves)
    if not quiet:
        result.print()
    if plot is not None:
        result.plot(plot)
    return result


def check_same_spaces(name: str, run: Run, model: Model) -> None:
    def interface(one: Model) -> tuple[Any, ...]:
        return one.observation_names, one.action_space() if run.record.central else one.agent_action_space()

    if interface(run.model) != interface(model):
        raise ValueError(f"{name} was trained on {run.record.task}, whose observations or actions are not this task's")
