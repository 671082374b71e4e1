"""How often chunks are decoded, and by whom, when they do not line up with tiles."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from tests.scenes import geotiff
from tilestream import InputError
from tilestream.io.formats.chunked_raster import ChunkedRaster
from tilestream.io.formats.tiff import geotiff as geotiffs
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.model.grid import Tiling, Window


class Counted(ChunkedRaster):
    """Each pixel holds its row. `before` is called as a chunk is decoded."""

    def __init__(self, shape, chunk, before=None):
        super().__init__("counted", shape, "f4", chunk)
        self.decoded = []
        self.before = before

    def decode(self, chunk, out):
        self.decoded.append(chunk)
        if self.before:
            self.before()
        out[...] = np.arange(chunk.row, chunk.row + chunk.height)[:, None]

    def check(self, window):
        out = np.empty(window.shape, self.dtype)
        self.read(window, out)
        assert (out == np.arange(window.row, window.row + window.height)[:, None]).all()


@pytest.mark.parametrize(
    "chunk", [(1000, 1000), (1500, 1500), (2048, 2048), (4096, 4096), (7, 8000)]
)
def test_a_pass_over_the_tiles_decodes_each_chunk_once(chunk):
    shape = 5200, 8000
    raster = Counted(shape, chunk)
    tiles = Tiling.regular(shape, (1024, 1024))
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(raster.check, (tiles[index] for index in tiles)))
    assert set(Counter(raster.decoded).values()) == {1}
    assert not raster._cache


def test_two_threads_decode_different_chunks_at_the_same_time():
    both = threading.Barrier(2, timeout=60)
    raster = Counted((100, 200), (100, 100), both.wait)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(raster.check, [Window(0, 0, 10, 10), Window(0, 100, 10, 10)]))


def test_a_chunk_that_failed_is_tried_again():
    def fail():
        raise InputError("broken")

    raster = Counted((100, 200), (100, 100), fail)
    with pytest.raises(InputError, match="broken"):
        raster.check(Window(0, 90, 10, 20))
    raster.before = None
    raster.check(Window(0, 90, 10, 20))


def test_only_the_tiles_under_a_window_of_a_local_tiff_are_decoded(tmp_path, monkeypatch):
    values = np.random.default_rng(0).integers(1, 60000, (1100, 1100)).astype("u2")
    path = geotiff(tmp_path / "a.tif", values, tiled=True, blockxsize=128, blockysize=128)
    band = open_raster("dem", path, ExitStack())
    pieces = []
    decode = geotiffs._decode

    def counted(source, layer, piece, out):
        pieces.append(piece)
        decode(source, layer, piece, out)

    monkeypatch.setattr(geotiffs, "_decode", counted)
    window = Window(900, 900, 150, 100)
    np.testing.assert_array_equal(band.values(window), values[window.slices])
    assert pieces == [Window(896, 896, 128, 128), Window(1024, 896, 76, 128)]
    assert not hasattr(band.raster, "prefetch")
