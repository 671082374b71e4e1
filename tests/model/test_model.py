import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilestream import InputError
from tilestream.model.grid import Grid, Tiling, Window
from tilestream.model.recipe import load_recipe, recipe_path
from tilestream.model.units import parse_size

SIDES = st.integers(1, 70)


@given(st.tuples(SIDES, SIDES), SIDES, st.integers(1, 20))
def test_tiles_cover_each_pixel_once_and_never_straddle_a_chunk(shape, side, chunk):
    tiles, chunks = Tiling.nested(shape, side, chunk), Tiling.regular(shape, (chunk, chunk))
    seen = np.zeros(shape, int)
    for index in tiles:
        tile = tiles[index]
        seen[tile.slices] += 1
        under = [chunks[i] for i in chunks.covering(tile)]
        assert max(tile.shape) <= side
        assert len(under) == 1 or sum(c.size for c in under) == tile.size
    assert (seen == 1).all()


@given(st.tuples(SIDES, SIDES), st.tuples(*[st.integers(-20, 80)] * 2, SIDES, SIDES))
def test_covering_finds_exactly_the_pieces_that_overlap(piece, box):
    tiles, window = Tiling.regular((50, 60), piece), Window(*box)
    assert list(tiles.covering(window)) == [i for i in tiles if tiles[i].overlap(window).size]


@given(st.floats(0, 6), st.floats(0.1, 1e3), st.floats(-1e6, 1e6), st.floats(0, 1e4))
def test_position_inverts_locate(angle, size, origin, col):
    a, b = size * np.cos(angle), size * np.sin(angle)
    grid = Grid(None, (a, 2 * b, origin, b, -2 * a, -origin), (1, 1))
    assert grid.position(*grid.locate(col, 7.0)) == pytest.approx((col, 7.0), abs=1e-6)


def test_sizes():
    given = ["256MiB", "1.5 GB", "64m", 4096]
    assert list(map(parse_size, given)) == [256 << 20, 1500000000, 64 << 20, 4096]
    with pytest.raises(InputError, match="256MiB"):
        parse_size("lots")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_recipe_reads_the_same_however_it_is_saved(tmp_path, encoding):
    text = "# Jiménez\n" + recipe_path("lst").read_text()
    (tmp_path / "r.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_recipe(tmp_path / "r.toml") == load_recipe("lst")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "format: Input should be 1"),
        ("mask =", "masks =", "masks: Extra inputs"),
        ('when.method = "split_window"', 'when.method = "split"', "unknown method 'split'"),
        ("bt_{band_12um}", "bt_{band_13um}", "did you mean 'band_1"),
        ('kernel = "ndvi"', 'kernel = "ndvi(); evil"', "steps.2.kernel"),
        ("range = [0, 8]", "range = [8, 0]", "lowest, highest"),
        ("[bands]", "[bands", "not valid TOML"),
        ("[bands]", "a = " + "[" * 5000, "not valid TOML"),
        ("[bands]", "#" * (1 << 20), "larger than 1 MiB"),
    ],
    ids=range(9),
)
def test_a_faulty_recipe_is_refused_with_the_place(tmp_path, old, new, message):
    (tmp_path / "r.toml").write_text(recipe_path("lst").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        load_recipe(tmp_path / "r.toml")
