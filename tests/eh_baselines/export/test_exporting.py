"""What is written where, and what is refused."""

import dataclasses
import json
import re
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import eh_envs
from eh_baselines import NotApplicableError, TooLargeError
from eh_baselines.export import default_format, export, exporting, formats
from eh_envs.traces import Trace
from support.planning_files import read

SINGLE, RANDOM, SYNC, SCHEDULING = (
    f"EH/{family}-v0" for family in ("SingleNode", "RandomAccess", "SyncAccess", "Scheduling")
)


def test_each_family_has_its_default_format():
    assert [default_format(task) for task in (SINGLE, RANDOM, SYNC, SCHEDULING)] == ["pomdp", "npz", "dpomdp", "pomdp"]
    assert all("npz" in formats(task) for task in (SINGLE, RANDOM, SYNC, SCHEDULING))


@pytest.mark.parametrize("name", ["SingleNodeBlind", "SingleNodeCorrelated", "SyncAccessScarce"])
def test_the_larger_default_tasks_fit(name, tmp_path):
    summary = export(f"EH/{name}-v0", tmp_path / "model.npz")
    assert read(summary.path).transitions.nnz == summary.transition_entries


def test_the_summary_describes_the_file(tmp_path):
    env = gym.make("EH/SyncAccessEpisodic-v0", capacity=[2, 3], action_levels=4)
    summary = export(env, str(tmp_path / "model.txt"), "dpomdp")
    assert (summary.format, summary.states, summary.actions, summary.observations) == ("dpomdp", 12, (4, 4), (3, 4))
    assert (summary.discount, summary.file_bytes) == (0.9, len(Path(summary.path).read_bytes()))
    assert "12 states, 4 x 4 actions, 3 x 4 observations, discount 0.9" in str(summary)
    assert json.loads(json.dumps(dataclasses.asdict(summary)))["notes"] == list(summary.notes)


@pytest.mark.parametrize(
    ("task", "parameters"),
    [
        (SINGLE, {"capacity": 3, "max_draw": 2, "harvest_laws": [[1.0, 1e-30, 1e-9]], "snr": 1e-9}),
        (SYNC, {"capacity": 2, "action_levels": 3, "harvest_prob": [1e-12, 1.0], "initial_battery": "random"}),
        (SCHEDULING, {"p00": 0.0, "p11": 0.9999, "channels": 3}),
    ],
    ids=str,
)
def test_text_loses_no_digit_of_the_arrays(task, parameters, exported):
    text, arrays = (exported(task, suffix, 0.5, **parameters) for suffix in formats(task))
    for name, written in vars(text).items():
        stored = getattr(arrays, name)
        assert (written != stored).nnz == 0 if hasattr(written, "nnz") else np.all(written == stored), name


def test_the_arrays_keep_the_model_and_their_keys_are_documented(tmp_path):
    model = eh_envs.make_model(RANDOM, nodes=3, initial_battery=[1, 2, 3])
    documented = (Path(__file__).parents[3] / "docs" / "export.md").read_text(encoding="utf-8")
    with np.load(export(model, tmp_path / "model.npz").path) as file:
        assert type(model)(**json.loads(str(file["parameters"]))) == model
        stems = {re.sub(r"_(data|indices|indptr|shape)$", "_*", key).replace("_0", "_i") for key in file}
    assert [stem for stem in stems if f"`{stem}`" not in documented] == []


@pytest.mark.parametrize(
    ("task", "parameters", "size"),
    [
        ("EH/SchedulingLarge-v0", {}, "about 1e38"),
        ("EH/SyncAccessLarge-v0", {}, "about 1e23"),
        (SCHEDULING, {"nodes": 6}, "17,915,904"),
        (SCHEDULING, {"nodes": 100_000}, "about 1e107923"),
        (SYNC, {"nodes": 2000}, "about 1e4466"),
        (SYNC, {"nodes": 3}, "10,000,422"),
        (SYNC, {"capacity": 30}, r"18,\d{3},\d{3}"),
        (SYNC, {"nodes": 6, "capacity": 1, "tx_cost": 1, "action_levels": 2}, "82,653,950,016"),
        (SINGLE, {"capacity": 100_000}, "1,722,034,030"),
        (RANDOM, {"capacity": 100_000}, "300,303,003"),
    ],
    ids=str,
)
def test_too_large_a_model_is_refused_at_once_with_its_size(task, parameters, size, tmp_path):
    model = eh_envs.make_model(task, **parameters)
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match=rf": {size}, past the limit of [\d,]+; use"):
            export(model, tmp_path / f"model.{default_format(model)}")
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("task", "parameters", "name", "message"),
    [
        (SINGLE, {}, "model.dpomdp", "use pomdp or npz"),
        (SYNC, {}, "model.pomdp", "use dpomdp or npz"),
        (RANDOM, {}, "model.dpomdp", "use npz"),
        ("EH/SingleNodeCorrelated-v0", {"hidden_scenario": True}, "model.pomdp", "hidden_scenario"),
    ],
)
def test_a_format_that_does_not_apply_is_refused(task, parameters, name, message, tmp_path):
    with pytest.raises(NotApplicableError, match=message):
        export(eh_envs.make_model(task, **parameters), tmp_path / name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("task", [SINGLE, RANDOM])
def test_a_trace_is_refused_and_its_fitted_chain_is_not(task, tmp_path):
    model = eh_envs.make_model(task, capacity=5, trace=Trace(values=[0.0, 1.0, 2.0, 1.0] * 4))
    with pytest.raises(NotApplicableError, match=r"trace.*fitted\(\)"):
        export(model, tmp_path / "model.npz")
    assert "scenario" in read(export(model.fitted(), tmp_path / "model.npz").path).states[0]


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("model.txt", {}, ValueError, "suffix of 'model.txt' names no format"),
        ("model", {"format": "xml"}, ValueError, "format='xml'"),
        ("model.npz", {"format": "pomdp"}, ValueError, "contradicts"),
        *(("model.pomdp", {"discount": x}, ValueError, "discount=") for x in (1, 0, 1.5, float("nan"), "0.9", True)),
        ("missing/model.npz", {}, FileNotFoundError, "missing does not exist"),
        (".", {"format": "npz", "overwrite": True}, IsADirectoryError, "is a folder"),
    ],
    ids=str,
)
def test_a_bad_argument_is_named(name, options, error, message, tmp_path):
    with pytest.raises(error, match=message):
        export(SCHEDULING, tmp_path / name, **options)
    assert list(tmp_path.iterdir()) == []


def test_a_file_is_overwritten_only_on_request(tmp_path):
    path = tmp_path / "model.POMDP"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite"):
        export(SCHEDULING, path)
    assert path.read_text() == "mine"
    export(SCHEDULING, path, overwrite=True)
    assert read(path).discount == 0.95


def test_an_interrupted_export_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def interrupted(file, *_):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setitem(exporting._WRITERS, "pomdp", interrupted)
    path = tmp_path / "model.pomdp"
    path.write_text("mine")
    with pytest.raises(KeyboardInterrupt):
        export(SCHEDULING, path, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "mine")


def test_a_file_that_appears_during_the_export_is_kept(tmp_path, monkeypatch):
    path = tmp_path / "model.pomdp"
    monkeypatch.setitem(exporting._WRITERS, "pomdp", lambda *_: path.write_text("mine"))
    with pytest.raises(FileExistsError):
        export(SCHEDULING, path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "mine")
