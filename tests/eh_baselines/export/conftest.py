import pytest

import eh_envs
from eh_baselines.export import export
from support.planning_files import read


@pytest.fixture
def exported(tmp_path):
    """Writes a task, and reads it back with the tests' own parser."""

    def write_and_read(task, suffix, discount=None, **parameters):
        model = eh_envs.make_model(task, **parameters)
        return read(export(model, tmp_path / f"model.{suffix}", discount=discount, overwrite=True).path)

    return write_and_read
