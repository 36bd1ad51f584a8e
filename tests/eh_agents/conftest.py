import pytest

from eh_agents.cli import main
from support.command import Ran


@pytest.fixture
def bench(capsys, tmp_path, monkeypatch):
    """Runs `eh-bench` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Ran(status, *capsys.readouterr())

    return run
