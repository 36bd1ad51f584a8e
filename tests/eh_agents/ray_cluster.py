"""Sweeps on a real Ray cluster. `make test-ray` runs this file in a network namespace that has only loopback."""

import socket
from pathlib import Path

import pytest

from eh_agents import load_run, sweep

PLAN = {"tasks": ["EH/Scheduling-v0", "EH/RandomAccess-v0"], "seeds": [0, 1], "settings": {"steps": 4096, "rows": 16}}


@pytest.fixture(scope="module")
def address():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this through scripts/offline"
    from ray.cluster_utils import Cluster

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
        cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 2, "include_dashboard": False})
        yield cluster.address
        cluster.shutdown()


def test_ray_gives_the_results_of_local_processes(address, tmp_path):
    remote, local = sweep(tmp_path / "ray", **PLAN, ray=address), sweep(tmp_path / "local", **PLAN)
    assert len(remote.runs) == 4
    untimed = {"seconds": 0, "cpu_seconds": 0}
    assert [run | untimed for run in remote.runs] == [run | untimed for run in local.runs]
    assert load_run(tmp_path / "ray" / remote.runs[0]["run"]).agent.num_timesteps >= 4096


def test_a_failed_or_crashed_run_does_not_stop_the_rest(address, tmp_path):
    report = sweep(tmp_path, "EH/Scheduling-v0", "support.trainers:oldest", [1, 2, 3], ray=address)
    assert [run["seed"] for run in report.runs] == [3] and len(report.failures) == 2
