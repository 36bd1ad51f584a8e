"""A job holds all that a worker needs, and its result all that the caller keeps, so no disk is shared."""

import dataclasses
import hashlib
import itertools
import json
import math
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eh_agents.comparing.comparison import learned_row
from eh_agents.comparing.references import check_included, references
from eh_agents.reports.labels import shown_kwargs, task_label
from eh_agents.training import outside
from eh_agents.training.runs import Record, Run, require_trainer, versions
from eh_agents.training.settings import algorithm_name, settings_for, why_unfit
from eh_agents.training.start import execute
from eh_baselines.scoring.simulation import MAX_RUN_SEED
from eh_envs.model import Model
from eh_envs.registry import make_model, model_class
from eh_envs.worlds import check_count

MAX_JOBS = 100_000


@dataclass(frozen=True)
class Job:
    """Trains and scores one agent or, with no `algorithm`, computes the baselines and bounds."""

    task: str
    kwargs: dict[str, Any]
    family: str
    parameters: dict[str, Any]
    algorithm: str | None = None
    seed: int = 0
    central: bool = False
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def key(self) -> str:
        fields = {**vars(self), "kwargs": None}  # the parameters hold them
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def variant(self) -> str:
        return task_label(self.task, self.kwargs)

    @property
    def label(self) -> str:
        return f"{self.variant}, {self.algorithm}, seed {self.seed}" if self.algorithm else f"{self.variant}, baselines"

    def model(self) -> Model:
        return model_class(self.family)(**self.parameters)


def _settings(algorithm: str, model: Model, central: bool, overrides: dict[str, Any]) -> dict[str, Any]:
    if outside.is_outside(algorithm):
        outside.find_trainer(algorithm)
        return {**outside.DEFAULTS, **overrides}
    from eh_agents.training.agents import check_options

    settings = settings_for(algorithm, model, central, {"curve_points": 0, **overrides})
    check_options(algorithm, settings)
    return settings.to_dict()


def plan_jobs(
    tasks: Sequence[str],
    algorithms: Sequence[str],
    seeds: Sequence[int],
    vary: dict[str, Sequence[Any]],
    parameters: dict[str, Any],
    settings: dict[str, Any],
    central: bool,
    include: Sequence[str],
) -> tuple[list[Job], list[str]]:
    """Every job, and a note for each algorithm that does not fit a task. Bad input is refused before any is run."""
    factors = {"tasks": tasks, "algorithms": algorithms, "seeds": seeds, **vary}
    if empty := [name for name, values in factors.items() if not len(values)]:
        raise ValueError(f"a sweep needs at least one value of {empty[0]}")
    check_count("runs in the sweep", math.prod(map(len, factors.values())), 1, MAX_JOBS)
    require_trainer()
    algorithms = [name if outside.is_outside(name) else algorithm_name(name) for name in algorithms]
    jobs, notes = [], []
    for task, *values in itertools.product(tasks, *vary.values()):
        chosen = {**parameters, **dict(zip(vary, values, strict=True))}
        model = make_model(task, **chosen)
        check_included(model, include)
        base = Job(task, shown_kwargs(model, chosen), model.family, model.to_dict())
        jobs.append(dataclasses.replace(base, settings={"include": sorted(include)}))
        for algorithm in algorithms:
            if reason := why_unfit(algorithm, model, central):
                notes.append(f"Skipped on {base.variant}: {reason}.")
                continue
            own = _settings(algorithm, model, central, settings)
            for seed in seeds:
                seed = check_count("seed", seed, 0, MAX_RUN_SEED)
                jobs.append(dataclasses.replace(base, algorithm=algorithm, seed=seed, central=central, settings=own))
    if not any(job.algorithm for job in jobs):
        raise ValueError(f"nothing to train. {notes[0]}")
    return list({job.key: job for job in jobs}.values()), notes


def perform(job: Job) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The result, and the files of the run folder."""
    from eh_agents.training.loop import one_thread

    with one_thread():
        files: dict[str, bytes] = {}
        model, started = job.model(), time.monotonic()
        if job.algorithm is None:
            found = references(model.held_out(), job.settings["include"], progress=False)
            return {"rows": [dataclasses.asdict(row) for row in found.rows], "notes": found.notes}, files
        if outside.is_outside(job.algorithm):
            agent = outside.train_outside(job.algorithm, model, job.central, job.seed, job.settings)
        else:
            run = execute(Run(Record(**vars(job), versions=versions()), None))
            with tempfile.TemporaryDirectory() as folder:
                run.save(Path(folder))
                agent, files = run.agent, {path.name: path.read_bytes() for path in Path(folder).iterdir()}
        seconds = time.monotonic() - started
        row = learned_row(job.algorithm, agent, model.held_out(), central=job.central)[0]
        return {"rows": [dataclasses.asdict(row)], "seconds": seconds, "versions": versions()}, files
