"""`eh-bench compare`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import eh_agents
from eh_agents.cli import options
from eh_agents.cli.trace_options import TraceFile, reads_trace
from eh_agents.cli.train import model_of_run, new_run
from eh_agents.comparing.comparison import check_same_spaces
from eh_agents.comparing.references import check_included
from eh_agents.reports.labels import printable, shown_kwargs
from eh_agents.training import outside
from eh_agents.training.settings import algorithm_name, settings_for
from eh_baselines.scoring.scores import check_method
from eh_envs import make_model


def _unique(name: str, taken: dict[str, Any]) -> str:
    return name if name not in taken else _unique(f"{name}'", taken)


@reads_trace
def compare(
    task: Annotated[str | None, Argument(help="A task id; by default that of the first --run.")] = None,
    train: Annotated[list[str] | None, Option(metavar="ALGO", help="Train this, or your own module:name.")] = None,
    run: Annotated[list[Path] | None, Option(metavar="DIR", help="Score this saved run.")] = None,
    set_: options.Set = None,
    hp: options.Hp = None,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    central: options.Central = False,
    include: options.Include = None,
    out: Annotated[Path | None, Option(help="The folder of the trained run; by default a new one under runs/.")] = None,
    overwrite: options.Overwrite = False,
    plot: Annotated[Path | None, Option(help="Where to save the plot; by default in the run folder.")] = None,
    csv: Annotated[Path | None, Option(help="Save the table here.")] = None,
    method: Annotated[str, Option(help="How agents are scored: auto, exact or simulate.")] = "auto",
    worlds: Annotated[int | None, Option(help="Worlds in an agent's simulation.")] = None,
    slots: Annotated[int | None, Option(help="Scored slots in each.")] = None,
    no_cache: options.NoCache = False,
    json: options.Json = False,
    trace: TraceFile = None,
) -> None:
    """Score trained agents beside every baseline and bound."""
    options.check_suffix(plot, "--plot", ".png", ".pdf", ".svg")
    options.check_suffix(csv, "--csv", ".csv")
    parameters, settings = options.task_parameters(set_, trace), options.agent_settings(hp, steps)
    train, saved = train or [], [eh_agents.load_run(folder) for folder in run or ()]
    if not train and (settings or central or out):
        raise ValueError("--hp, --steps, --central and --out apply to --train")
    if out and len(train) > 1:
        raise ValueError("--out holds one run; give one --train, or leave --out out")
    if saved and task in (None, saved[0].record.task):
        first = saved[0]
        task, model = first.record.task, model_of_run(first, parameters, given=task is not None)
        changed = [
            *first.record.kwargs,
            *parameters,
            *["trace"] * isinstance(first.record.parameters.get("trace"), dict),
        ]
    elif task is None:
        raise ValueError("give a TASK, or --run DIR")
    else:
        model, changed = make_model(task, **parameters), list(parameters)
    # All that can be refused is, before any training.
    check_included(model, include or ())
    check_method(method, worlds, slots)
    for one in saved:
        check_same_spaces(str(one.folder), one, model)
    for name in train:
        if outside.is_outside(name):
            outside.planned_settings(name, settings)
        else:
            settings_for(algorithm_name(name), model, central, settings)
    with options.only_json(json) as emit:
        agents: dict[str, Any] = {}
        for one in saved:
            agents[_unique(one.record.algorithm if len(saved) == 1 else str(one.folder), agents)] = one
        for name in train:
            if outside.is_outside(name):
                agents[_unique(name, agents)] = outside.train_outside(name, model, central, seed, settings)
                continue
            values = {key: getattr(model, key) for key in changed}
            made = new_run(task, name, seed, out, settings=settings, central=central, overwrite=overwrite, **values)
            agents[_unique(made.record.algorithm, agents)] = made
            plot = plot or made.folder / "comparison.png"  # type: ignore[operator]
        scoring: dict[str, Any] = {"method": method, "worlds": worlds, "slots": slots}
        scoring |= {"trace_part": parameters["trace_part"]} if "trace_part" in parameters else {}
        result = eh_agents.compare(
            model, agents, include=include or (), central=central, cache=not no_cache, quiet=True, **scoring
        )
        result.env, result.kwargs = task, shown_kwargs(model, changed)
        result.notes += [
            f"{one.folder} stopped after {one.record.steps_done:,} steps." for one in saved if not one.finished
        ]
        emit(result.to_dict())
        if not json:
            result.print()
        if csv is not None:
            result.to_csv(csv)
        if plot is not None:
            result.plot(plot)
            print(printable(f"Plot: {plot}"))
