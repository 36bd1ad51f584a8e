"""What `compare --train` trains: one agent, or one for each value of a parameter."""

import functools
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eh_agents.cli import options
from eh_agents.cli.train import new_run
from eh_agents.comparing.sharing import cores, shared
from eh_agents.comparing.varying import Points
from eh_agents.reports.labels import printable
from eh_agents.training import multi_agent, outside
from eh_agents.training.runs import check_free, load_run
from eh_agents.training.settings import algorithm_name, settings_for
from eh_envs import make_model
from eh_envs.model import Model
from eh_envs.stopwatch import Stopwatch


@dataclass(frozen=True)
class Training:
    task: str
    algorithm: str
    seed: int
    central: bool
    settings: dict[str, Any]
    overwrite: bool

    @property
    def name(self) -> str:
        return self.algorithm if outside.is_outside(self.algorithm) else algorithm_name(self.algorithm)

    def check(self, model: Model) -> None:
        if not outside.is_outside(self.algorithm):
            settings_for(self.name, model, self.central, self.settings)
            return
        outside.planned_settings(self.algorithm, self.settings)
        if self.name in multi_agent.ALGORITHMS and (reason := multi_agent.why_unfit(self.name, model, self.central)):
            raise ValueError(reason)

    def once(self, model: Model, changed: list[str], folder: Path | None, progress: bool = True) -> Any:
        """A `Run`, or another project's policy."""
        if outside.is_outside(self.algorithm):
            return outside.train_outside(self.algorithm, model, self.central, self.seed, self.settings)
        switches = {
            "settings": self.settings,
            "central": self.central,
            "overwrite": self.overwrite,
            "progress": progress,
        }
        return new_run(
            self.task, self.name, self.seed, folder, **switches, **{key: getattr(model, key) for key in changed}
        )

    def _into(self, model: Model, changed: list[str], folder: Path) -> None:
        self.once(model, changed, folder, progress=False)

    def at_each(self, model: Model, points: Points, changed: list[str], parent: Path | None) -> dict[Any, Any]:
        """Our own algorithms train on all cores, each into a folder of its own."""
        models = [make_model(model, **{points.parameter: value}) for value in points.values]
        keys = [tuple(value) if isinstance(value, list) else value for value in points.values]
        if outside.is_outside(self.algorithm):
            return {key: self.once(one, changed, None) for key, one in zip(keys, models, strict=True)}
        parent = parent or options.free_path(Path("runs", options.file_stem(self.task, points.parameter)))
        stems = (
            options.file_stem(self.name, index, points.label(index).replace("/", "-")) for index in range(len(keys))
        )
        folders = [parent / stem[:100] for stem in stems]
        for folder in folders:
            check_free(folder, self.overwrite)
        calls = [
            functools.partial(self._into, one, changed, folder) for one, folder in zip(models, folders, strict=True)
        ]
        done = itertools.count(1)
        with Stopwatch(f"training {self.name}", progress=True) as watch:
            shared(calls, [True] * len(calls), lambda _: None, lambda: watch.show(next(done) / len(calls)), cores())
        print(printable(f"Runs: {parent}"))
        return {key: load_run(folder) for key, folder in zip(keys, folders, strict=True)}
