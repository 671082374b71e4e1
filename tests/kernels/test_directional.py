"""The example plugin for directional emissivity."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tilestream
from tests.scenes import scene

EXAMPLE = Path(__file__).parents[2] / "plugins/directional"
MODULE = EXAMPLE / "tilestream_directional/__init__.py"
CANOPY = {"soil_emissivity": 0.94, "leaf_emissivity": 0.98, "cavity_factor": 0.3}


def emissivity(lai, view_zenith, settings=CANOPY):
    source, name = scene(lai=lai, view_zenith=view_zenith), "directional_emissivity"
    return tilestream.compute(source, outputs=name, settings=settings, plugins=MODULE)[name][0]


@pytest.mark.slow
def test_it_installs_and_agrees_with_its_reference(tmp_path, monkeypatch):
    line = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*line, "--target", tmp_path, EXAMPLE], check=True, capture_output=True)
    monkeypatch.syspath_prepend(tmp_path)
    checks = tilestream.check_kernel("gap_emissivity")
    assert [check.passed for check in checks] == [True, True, True, None], checks


def test_bare_soil_a_dense_canopy_and_impossible_inputs():
    got = emissivity([0, 0, 6, -1, 1], [0, 89, 0, 0, 90])
    np.testing.assert_allclose(got[:2], 0.94, atol=1e-6)
    assert got[2] == pytest.approx(0.994, abs=3e-4)
    assert np.isnan(got[3:]).all()


def test_thin_canopies_and_low_views_follow_the_integral():
    lai, zenith = (a.ravel() for a in np.meshgrid(np.geomspace(1e-3, 8, 30), [0, 40, 70, 88]))
    angles = (np.arange(20000) + 0.5) / 20000 * np.pi / 2
    mean_gap = np.exp(-0.5 * lai[:, None] / np.cos(angles)).mean(1)
    soil = np.exp(-0.5 * lai / np.cos(np.radians(zenith))) * mean_gap
    expected = 1 - soil * 0.06 - 0.3 * (1 - soil) * 0.02
    np.testing.assert_allclose(emissivity(lai, zenith), expected, atol=2e-5)


def test_the_cavity_factor_is_never_guessed():
    with pytest.raises(tilestream.InputError, match="--set cavity_factor"):
        emissivity([1], [0], {"soil_emissivity": 0.94, "leaf_emissivity": 0.98})
