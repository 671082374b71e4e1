import os

import pytest

from tests.server.daemons import configure
from tilestream.server.config import read_config
from tilestream.server.pipeline import retries


@pytest.mark.parametrize("setting", ["w.tif", "w.tif,units=kg/m2"])
def test_mending_a_file_that_a_setting_names_is_noticed(tmp_path, setting):
    (tmp_path / "w.tif").touch()
    (pipeline,) = read_config(configure(tmp_path, {"set": {"water_vapour": setting}})).pipeline
    before = retries.configuration_digest(pipeline)
    assert retries.configuration_digest(pipeline) == before
    os.utime(tmp_path / "w.tif", (0, 0))
    assert retries.configuration_digest(pipeline) != before
