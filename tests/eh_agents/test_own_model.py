"""A model from a user's file: trained, swept, stored, and opened again without it."""

import shutil
from pathlib import Path

import pytest

import eh_agents
import eh_baselines
from eh_envs.models import freshness
from support.command import TINY

SETTINGS = {"steps": 2048, "rows": 16}


def test_a_run_on_a_files_model_opens_without_the_file(bench, tmp_path):
    shutil.copy(freshness.__file__, "queue.py")
    first = bench(
        "compare", "queue.py:Freshness", "--train", "ppo", "--set", "capacity=3", "--out", "run", *TINY, "--json"
    )
    assert first.rows["baseline", "optimal"]["value"] == pytest.approx(first.rows["bound", "optimal"]["value"])
    assert 0 < first.rows["learned", "ppo"]["share"] <= 1 and first.rows["learned", "ppo"]["exact"]
    assert Path("run/comparison.png").exists()
    Path("queue.py").unlink()
    assert bench("compare", "--run", "run", "--json").rows == first.rows
    assert bench("train", "--resume", "run", "--steps", "4096", "--json").json["steps"] == 4096
    assert eh_agents.load_run("run").model.capacity == 3
    assert "no file queue.py" in bench("compare", "--run", "run", "--set", "capacity=4").err
    next(Path("run").glob("model-*.npz")).write_bytes(b"")
    assert "tables are damaged" in bench("compare", "--run", "run").err


@pytest.mark.parametrize(
    ("source", "task", "words"),
    [
        ("import eh_envs\n1 / 0", "m.py:Mine", "m.py, line 2: ZeroDivisionError"),
        (Path(freshness.__file__).read_text(), "m.py:Fresh", "did you mean 'Freshness'"),
        (Path(freshness.__file__).read_text(), "m.py", "m.py:Freshness"),
    ],
    ids=["raises", "wrong class", "no class"],
)
def test_a_bad_file_is_one_line(bench, source, task, words):
    Path("m.py").write_text(source)
    ran = bench("compare", task)
    assert ran.status == 1 and words in ran.err and ran.err.count("\n") == 1


def test_a_local_class_and_its_baseline_reach_the_workers(tmp_path):
    class Local(freshness.Freshness):
        capacity: int = 2

    eh_baselines.register_baseline(Local, "silent", lambda model: lambda seen: 0, sees="nothing")
    report = eh_agents.sweep(tmp_path, Local, seeds=[0], settings=SETTINGS, workers=1)
    assert not report.failures and report.runs[0]["best_known"] == "optimal"
    assert {row["name"]: row["value"] for row in report.references["Local"]}["silent"] == pytest.approx(-60)
    run = eh_agents.load_run(tmp_path / report.runs[0]["run"])
    assert run.model == Local() and eh_agents.evaluate(run, run.model).value == pytest.approx(report.runs[0]["value"])
    assert eh_agents.sweep(tmp_path).runs == report.runs
