"""The catalog is in parts of bounded size, which depend on nothing but its scenes."""

from datetime import date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tilestream
from tests.mosaics.made import UTM, assert_same, field, plain
from tests.scenes import files
from tilestream import InputError
from tilestream.model.grid import Window
from tilestream.mosaics.storage import catalog as catalogs
from tilestream.mosaics.storage.catalog import CATALOG, Catalog, read_whole
from tilestream.mosaics.storage.partition import Partition
from tilestream.mosaics.storage.records import MosaicSpec, SceneRecord

KEYS = st.integers(0, 255).map("{:08b}".format)


def cut(keys, most, shortest, prefix=""):
    """The parts by their definition: under the shortest prefixes that leave few enough."""
    own = sorted(key for key in keys if key.startswith(prefix))
    if not own:
        return {}
    if len(own) <= most and len(prefix) >= shortest:
        return {prefix: own}
    return cut(own, most, shortest, f"{prefix}0") | cut(own, most, shortest, f"{prefix}1")


@given(
    st.lists(st.dictionaries(KEYS, st.booleans()), max_size=6), st.integers(1, 6), st.integers(0, 2)
)
def test_parts_depend_only_on_the_items(rounds, most, shortest):
    parts, keys = {}, set()
    for changes in rounds:
        counts = {prefix: len(part) for prefix, part in parts.items()}
        partition = Partition(counts, parts.__getitem__, most, shortest)
        gone, new = partition.revised({key: key if put else None for key, put in changes.items()})
        parts = {prefix: part for prefix, part in parts.items() if prefix not in gone} | new
        keys = (keys | set(changes)) - {key for key, put in changes.items() if not put}
        assert {prefix: list(part) for prefix, part in parts.items()} == cut(keys, most, shortest)


class Stored:
    """A catalog in a dictionary, which notes what is read of it."""

    def __init__(self, period):
        design = MosaicSpec(
            **{"recipe": {"name": "lst"}, "settings": {}, "dtype": "packed", "resampling": None},
            **{"reduce": ["mean"], "period": period, "start": date(2020, 1, 1), "variables": []},
            **{"crs": "EPSG:3035", "transform": (30, 0, 0, 0, -30, 0), "zarr_format": 3},
            shape=(40960, 40960),
        )
        self.files, self.reads = {}, []
        self.save(Catalog.empty(design, "here"))

    def open(self):
        return Catalog.open(lambda key: self.reads.append(key) or self.files.get(key), "here")

    def save(self, catalog):
        revised = catalog.revised()
        self.files = {k: data for k, data in self.files.items() if k not in revised.obsolete}
        self.files |= revised.added | {CATALOG: revised.root.model_dump_json().encode()}
        return revised


def entry(number):
    window = Window(1024 * (number % 40), 1024 * (number // 40 % 40), 10, 10)
    when = datetime(2020, 1, 1) + timedelta(hours=3 * number)
    return SceneRecord(
        id=f"s{number}", datetime=when, source=f"/{number}", identity="", footprint=[window]
    )


@pytest.mark.slow
@pytest.mark.parametrize("period", ["all", "month"])
def test_an_update_reads_and_writes_only_its_own_parts(period):
    stored = Stored(period)
    catalog = stored.open()
    for number in range(4000):
        catalog.put(entry(number))
    assert (
        max(part.count for part in stored.save(catalog).root.parts) <= catalogs.MAX_SCENES_PER_PART
    )
    before, catalog = dict(stored.files), stored.open()
    assert len(before) > 20

    stored.reads.clear()
    assert catalog.scenes_named(["s1700"]) == [entry(1700)]
    (under,) = catalog.scenes_under(catalog.chunks_of(entry(1700))).values()
    assert under == [entry(n) for n in ((100, 1700, 3300) if period == "all" else (1700,))]
    catalog.remove(entry(1700))
    revised = stored.save(catalog)
    assert len(stored.reads) <= 3 and len(revised.added) <= 3 and len(revised.obsolete) <= 3

    catalog = stored.open()
    assert not catalog.scenes_named(["s1700", "/1700"]) and len(catalog.scenes()) == 3999
    catalog.put(entry(1700))
    stored.save(catalog)
    assert stored.files == before


def test_a_reader_that_an_update_overtakes_starts_again():
    stored = Stored("all")

    def add(number):
        catalog = stored.open()
        catalog.put(entry(number))
        stored.save(catalog)

    add(1)
    opened = [stored.open()]
    add(2)
    scenes = read_whole(lambda: opened.pop() if opened else stored.open())[1]
    assert scenes == [entry(1), entry(2)]


@pytest.mark.slow
def test_a_mosaic_in_many_parts_is_that_of_one_call(tmp_path, out, monkeypatch):
    monkeypatch.setattr(catalogs, "MAX_SCENES_PER_PART", 2)
    monkeypatch.setattr(catalogs, "MAX_ROWS_PER_PART", 3)
    places = [{"west": 400000 + 20000 * (n % 3)} for n in range(7)]
    scenes = [field(tmp_path / f"s{n}", np.full((4, 4), n), **at) for n, at in enumerate(places)]
    grid = UTM | {"bounds": (400000, 5599880, 441000, 5600000)}
    plain(scenes[:5], tmp_path / "once.zarr", **grid)
    for scene in reversed(scenes):
        plain(scene, out, **grid)
    tilestream.mosaic([], out, remove=["s5", scenes[6]])
    assert_same(files(out), files(tmp_path / "once.zarr"))
    assert len(list(out.glob("catalog/parts/*"))) > 6
    assert [scene["id"] for scene in tilestream.info(out)["scenes"]] == [f"s{n}" for n in range(5)]


@pytest.mark.parametrize(
    ("harm", "message"),
    [(lambda p: p.unlink(), "missing"), (lambda p: p.write_text("[]"), "damaged")],
)
def test_a_harmed_part_is_named_and_nothing_is_lost(begun, season, harm, message):
    for part in begun.glob("catalog/parts/*"):
        harm(part)
    before = files(begun)
    with pytest.raises(InputError, match=rf"catalog/parts/\w+.json is {message}"):
        tilestream.mosaic(season, begun)
    assert files(begun) == before
