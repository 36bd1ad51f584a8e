"""What users wait for, beside the first release. Each command runs in a fresh process, and the two take turns."""

import argparse
import io
import json
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eh_envs import tasks
from machine import hardware, print_table

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "b0ea2de"
DEFAULT_TASKS = [f"EH/{name}-v0" for name in ("SingleNode", "RandomAccess", "SyncAccess", "Scheduling")]
SOLVE = "import sys, eh_baselines; print(eh_baselines.solve(sys.argv[1], sys.argv[2], **{options}).value)"


class Timing(NamedTuple):
    wall: float
    cpu: float
    output: str


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


class Version:
    """A source tree, run on this environment's libraries. It never finds a solution in a cache."""

    def __init__(self, source: Path, kernels: Path) -> None:
        self._path = os.pathsep.join(map(str, (source, source / "baselines", source / "agents")))
        self._kernels = kernels

    def python(self, *arguments: str, compiled: bool = True) -> Timing:
        """Unless `compiled`, it starts without the kernels that earlier calls left."""
        with tempfile.TemporaryDirectory() as folder:
            kernels = str(self._kernels) if compiled else f"{folder}/kernels"
            own = {"PYTHONPATH": self._path, "EH_CACHE_DIR": f"{folder}/cache", "NUMBA_CACHE_DIR": kernels}
            wall, cpu = time.perf_counter(), children_cpu()
            done = subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=os.environ | own, capture_output=True, text=True
            )
            if done.returncode:
                raise SystemExit(f"{' '.join(arguments)} failed:\n{done.stderr[-2000:]}")
            return Timing(time.perf_counter() - wall, children_cpu() - cpu, done.stdout)

    def bench(self, *arguments: str, compiled: bool = True) -> Timing:
        return self.python("-m", "eh_agents", *arguments, compiled=compiled)


def times(released: float, now: float) -> list[str]:
    return [f"{released:.1f} s", f"{now:.1f} s", f"{now / released:.2f}"]


def train(versions: Sequence[Version], seeds: Sequence[int]) -> None:
    rows, totals = [], [0.0, 0.0]
    for task in DEFAULT_TASKS:
        for version in versions:
            version.bench("train", task, "--steps", "1", "--hp", "curve_points=1")
        pairs = [[one.bench("train", task, "--seed", str(seed), "--json") for one in versions] for seed in seeds]
        cpu = [statistics.mean(run.cpu for run in runs) for runs in zip(*pairs, strict=True)]
        values = [statistics.mean(json.loads(run.output)["value"] for run in runs) for runs in zip(*pairs, strict=True)]
        rows.append([task, *times(*cpu), *(f"{value:.4f}" for value in values), f"{values[1] / values[0]:.2%}"])
        totals = [total + own for total, own in zip(totals, cpu, strict=True)]
    title = f"`train`: CPU time, mean of seeds {', '.join(map(str, seeds))}"
    header = [title, "Released", "Now", "Ratio", "Released value", "Value now", "Share"]
    print_table(header, [*rows, ["In total", *times(*totals), "", "", ""]])


def compare(versions: Sequence[Version]) -> None:
    released = versions[0].python("-c", "import eh_envs; print(*eh_envs.tasks())").output.split()
    walls = {
        task: [one.bench("compare", task, "--json", compiled=False).wall for one in versions]
        for task in tasks()
        if task in released
    }
    walls["In total"] = [sum(column) for column in zip(*walls.values(), strict=True)]
    rows = [[task, *times(*pair)] for task, pair in walls.items()]
    print_table(["A first `compare`, compiling included", "Released", "Now", "Ratio"], rows)


def mps(versions: Sequence[Version]) -> None:
    rows = []
    for name in ("mps", "mps-wcsp", "mps-parametric"):
        for version in versions:
            version.python("-c", SOLVE.format(options={"time_limit": 1.0}), name, "EH/SyncAccess-v0")
        runs = [one.python("-c", SOLVE.format(options={}), name, "EH/SyncAccess-v0") for one in versions]
        rows.append([f"`{name}`", *times(*(run.wall for run in runs)), *(f"{float(run.output):.6f}" for run in runs)])
    print_table(["On EH/SyncAccess-v0", "Released", "Now", "Ratio", "Released value", "Value now"], rows)


def reproduce(versions: Sequence[Version]) -> None:
    runs = [one.bench("reproduce", "all", "--quick", compiled=False) for one in versions]
    row = ["`reproduce all --quick`", *times(*(run.wall for run in runs)), *(f"{x.cpu / x.wall:.1f}" for x in runs)]
    print_table(["Compiling included", "Released", "Now", "Ratio", "Cores busy, released", "Cores busy now"], [row])


def main() -> None:
    waits = {
        "train": lambda versions: train(versions, given.seeds),
        "compare": compare,
        "mps": mps,
        "reproduce": reproduce,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=waits, default=list(waits), help="all of them by default")
    parser.add_argument("--seeds", nargs="+", type=int, default=[200, 201], help="for the train row")
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT", help=f"{RELEASE} by default")
    given = parser.parse_args()
    archive = subprocess.run(["git", "archive", given.against], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"this needs a clone that has the commit {given.against}: {archive.stderr.decode().strip()}")
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(Path(folder, "released"), filter="data")
        versions = [Version(Path(folder, "released"), Path(folder, "before")), Version(ROOT, Path(folder, "now"))]
        versions[0].bench("--version")  # which writes its bytecode
        for row in given.rows:
            waits[row](versions)


if __name__ == "__main__":
    main()
