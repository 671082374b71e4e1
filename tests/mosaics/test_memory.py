"""What a mosaic costs follows its scenes and the budget, not the size of its grid."""

import numpy as np
import psutil
import pytest

from tests.mosaics.made import UTM, field, plain, read

ON_GRID = {"west": 399990, "north": 5600010}


def test_a_30_m_grid_of_europe_costs_only_what_lies_under_the_scene(tmp_path, out):
    scene = field(tmp_path / "a", np.ones((50, 50)))
    plain(scene, tmp_path / "small.zarr", **UTM)  # loads the driver and the programs
    process, bounds = psutil.Process(), (25e5, 14e5, 74e5, 55e5)
    sizes = [process.memory_info().rss]

    def watch(_):
        sizes.append(process.memory_info().rss)

    stats = plain(scene, out, crs=3035, resolution=30, bounds=bounds, progress=watch).stats
    assert stats.pixels < 10_000 and max(sizes) - sizes[0] < 200 << 20
    assert read(out).field_mean.shape == (1, 136667, 163334)


@pytest.mark.slow
def test_thousands_of_tiles_keep_the_resident_size_flat(tmp_path, out):
    sizes, process = [], psutil.Process()
    scene = field(tmp_path / "a", np.ones((720, 720)), chunks=(256, 256), **ON_GRID)

    def watch(_):
        sizes.append(process.memory_info().rss)

    stats = plain(scene, out, tile=16, memory="8MiB", progress=watch, **UTM).stats
    assert stats.tiles > 2000 and stats.peak_device_bytes <= 8 << 20
    assert stats.device_allocations < stats.tiles / 2
    assert max(sizes) - sizes[len(sizes) // 4] < 32 << 20
    assert (read(out).field_mean == 1).all()


def test_a_scene_goes_up_once_and_an_empty_one_stores_nothing(tmp_path, out):
    values = np.ones((1100, 1100), "f4")
    scene = field(tmp_path / "a", values, chunks=(512, 512))
    stats = plain(scene, out, crs=3035, resolution=30, tile=256).stats
    assert stats.bytes_to_device < 1.3 * values.nbytes
    empty = field(tmp_path / "b", values[:50] * np.nan)
    plain(empty, tmp_path / "empty.zarr", **UTM)
    assert not list(tmp_path.glob("empty.zarr/**/c/*/*/*"))
