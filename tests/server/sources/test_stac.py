import json
import os
import sys
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from werkzeug.utils import redirect
from werkzeug.wrappers import Response

from tests.scenes import geotiff
from tests.server.sources.memory_intake import MemoryIntake
from tests.server.sources.stac_api import item, stac_api
from tests.servers import http
from tilestream.io.readers.open_scene import open_scene
from tilestream.model.errors import InputError, TilestreamError
from tilestream.server.config import Pipeline
from tilestream.server.sources import sources_of, stac_pages

ITEMS = [item(f"s{day}", f"2020-06-{day}T10:00:00Z") for day in range(15, 10, -1)]
NAMES = [x["id"] for x in ITEMS]


@pytest.fixture
def intake():
    return MemoryIntake()


@pytest.fixture
def look(tmp_path, intake):
    """Each look is by a new source, as after a restart. It gives the names that were offered."""

    def once(url, include=(), **terms):
        search = {"url": url, "collections": "scenes,more", **terms}
        options = {"roots": "s3://bucket", "products": "/products", "include": [*include]}
        (source,) = sources_of(Pipeline(name="a", stac=search, **options), intake, tmp_path / "a")
        before = len(intake.offers)
        assert source.look() == 60 and not source.arriving
        return [Path(address).stem for address in intake.offers[before:]]

    return once


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_every_page_is_read_and_each_item_taken_once(look, method):
    terms = {"bbox": (1, 2, 3, 4), "query": {"eo:cloud_cover": {"lt": 20}}}
    with stac_api(ITEMS, method) as api:
        assert look(api.url, **terms) == NAMES and look(api.url, **terms) == []
        assert all({"bbox", "query", "limit"} <= {*search} for search in api.searches)


def test_late_items_are_found_within_the_look_back_until_the_terms_change(look):
    with stac_api(ITEMS) as api:
        look(api.url, look_back=10)
        api.items += [item("late", "2020-06-06T00:00:00Z"), item("old", "2020-06-01T00:00:00Z")]
        assert look(api.url, look_back=10) == ["late"]
        assert api.searches[-1]["datetime"] == "2020-06-05T10:00:00Z/.."
        assert look(api.url, look_back=10, start="2020") == ["old"]


def test_the_end_day_is_included_and_names_are_filtered(look):
    with stac_api(ITEMS) as api:
        assert look(api.url, ["s1[1345]"], start="2020-06-12", end="2020-06-14") == ["s14", "s13"]


def test_an_item_from_the_future_does_not_hide_the_present(look):
    with stac_api([item("future", "2999-01-01T00:00:00Z")]) as api:
        look(api.url)
        api.items.append(item("now", (datetime.now(UTC) - timedelta(days=1)).isoformat()))
        assert look(api.url) == ["now"]


def test_a_failing_page_and_a_full_queue_lose_nothing(look, intake):
    with stac_api(ITEMS) as api:
        api.fail(1, method="POST", after=1)
        with pytest.raises(TilestreamError, match="status 500"):
            look(api.url, look_back=0.1)
        intake.room = 1
        assert look(api.url, look_back=0.1) == NAMES[2:3] and not intake.notes
        intake.room = 9
        assert look(api.url, look_back=0.1) == NAMES[3:] and intake.notes


def test_an_empty_page_is_not_the_last(look):
    with stac_api(ITEMS) as api:
        api.edit = lambda page: page | {"features": []} if len(api.searches) == 1 else page
        assert look(api.url) == NAMES[2:]


def test_a_new_signed_link_is_kept_but_only_an_update_is_taken(look, intake):
    with stac_api([item("a", href="s3://bucket/a.tif?sig=1")]) as api:
        assert look(api.url) == ["a"]
        os.utime(saved := Path(intake.offers[0]), (0, 0))
        api.items = [item("a", href="s3://bucket/a.tif?sig=2") | {"links": [{"rel": "root"}]}]
        assert look(api.url) == [] and "sig=2" in saved.read_text()
        assert saved.stat().st_mode & 0o077 == 0
        api.items = [item("a", href="s3://bucket/a.tif?sig=3", updated="2021-01-01T00:00:00Z")]
        assert look(api.url) == ["a"]


def test_any_id_gets_a_file_of_its_own_within_the_folder(look, intake, tmp_path):
    ids = ["../../up", "a/b", "a_b", "a b", ".", "x" * 500, "\ud800\0", ""]
    with stac_api([*map(item, ids), item("a_b", collection="more")], page=50) as api:
        assert look(api.url).count("a_b") == 2
    assert sorted(intake.offers) == sorted(map(str, tmp_path.glob("a/items/*/*.json")))
    assert len(intake.offers) == 9


def test_a_saved_item_with_a_relative_asset_opens(look, intake, tmp_path):
    geotiff(tmp_path / "red.tif", np.ones((12, 15), "f4"))
    with http(tmp_path) as files, ExitStack() as stack:
        own = {"links": [{"rel": "self", "href": f"{files.url}/items/a.json"}]}
        bucket = {"links": [{"rel": "self", "href": "s3://bucket/items/b.json"}]}
        own["assets"] = {"red": {"href": "../red.tif"}}
        with stac_api([item("a") | own, item("b", href="b.tif") | bucket]) as api:
            look(api.url)
        assert open_scene(intake.offers[0], stack).bands["red"].grid.shape == (12, 15)
    saved = json.loads(Path(intake.offers[1]).read_text())
    assert saved["assets"]["data"]["href"] == "s3://bucket/items/b.tif"


def test_links_and_redirects_to_another_host_are_refused(look, intake):
    with stac_api(ITEMS) as api, stac_api(ITEMS) as other:
        away = {"links": [{"rel": "next", "href": f"{other.url}/search"}]}
        for api.edit in (lambda page: page | away, lambda page: redirect(f"{other.url}/search")):
            with pytest.raises(TilestreamError, match="another host"):
                look(api.url)
        assert not other.requests and not intake.notes


def test_bad_answers_are_named_without_credentials(look, intake, monkeypatch):
    monkeypatch.setattr(stac_pages, "MAX_PAGE_BYTES", 10_000)
    monkeypatch.setattr(stac_pages, "TIMEOUT", (1, 0.5))
    circle = {"links": [{"rel": "next", "href": "/search", "method": "POST", "merge": True}]}
    faults = {
        "not JSON": lambda page: Response("<html>"),
        "not a page": lambda page: {"code": "oops"},
        "is over": lambda page: page | {"padding": "x" * 20_000},
        "circle": lambda page: page | circle,
        "Timeout": lambda page: setattr(api, "delay", 0.7) or page,
    }
    with stac_api(ITEMS) as api:
        url = api.url.replace("//", "//me:secret@") + "?key=secret"
        for message, api.edit in faults.items():
            with pytest.raises(TilestreamError, match=message) as failure:
                look(url)
            assert "secret" not in str(failure.value)
        assert all(request.path.endswith("?key=secret") for request in api.requests)
    assert not intake.notes


def test_bad_dates_and_a_missing_extra_are_refused_at_once(look, monkeypatch):
    with pytest.raises(InputError, match="stac.start 'June' is not a date"):
        look("http://127.0.0.1:1", start="June")
    with pytest.raises(InputError, match="is before"):
        look("http://127.0.0.1:1", start="2021", end="2020")
    monkeypatch.setitem(sys.modules, "pystac_client", None)
    with pytest.raises(InputError, match=r"pip install 'tilestream\[stac]'"):
        look("http://127.0.0.1:1")
