"""The web page in headless Chromium, against one real daemon with a token."""

import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import expect, sync_playwright

from tests.server.daemons import Daemon, arrive, configure

pytestmark = pytest.mark.slow

TOKEN = "a-token-for-the-tests"
MARKUP = "<img src=x onerror=alert(1)>"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
OFFLINE += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
PATIENCE = 30_000  # ms

# Where on the screen the map's drawn pixels are.
DRAWN = """window.drawn = () => {
  const found = [];
  for (const tile of document.querySelectorAll(".leaflet-tile-loaded")) {
    if (!tile.checkVisibility({ opacityProperty: true })) continue;
    const canvas = new OffscreenCanvas(256, 256).getContext("2d");
    canvas.drawImage(tile, 0, 0);
    const { data } = canvas.getImageData(0, 0, 256, 256);
    const { x, y, width } = tile.getBoundingClientRect();
    const at = (n) => (n + 0.5) * width / 256;
    for (let n = 0; n < 65536; n++) {
      if (data[4 * n + 3]) found.push([x + at(n % 256), y + at(n >> 8)]);
    }
  }
  return found;
}"""
AMID = """() => {
  const all = drawn(), has = new Set(all.map(([x, y]) => `${x | 0} ${y | 0}`));
  const around = [[-1, -1], [1, -1], [-1, 1], [1, 1]];
  const amid = ([x, y]) => around.every(([i, j]) => has.has(`${x + i | 0} ${y + j | 0}`));
  return all.slice(0, all.length / 2).findLast(amid);
}"""
WATCH = """() => {
  window.blank = false;
  const look = () => {
    const tiles = [...document.querySelectorAll(".leaflet-tile-loaded")];
    window.blank ||= !tiles.some((tile) => tile.checkVisibility({ opacityProperty: true }));
  };
  new MutationObserver(look).observe(document.body, { subtree: true, childList: true });
}"""


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture(scope="module")
def daemon(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    (folder / "incoming").mkdir()
    bare = {"name": "bare", "watch": "absent", "products": "others", "mosaic": None}
    config = configure(folder, {"patience": 0.1}, bare, token=TOKEN)
    with Daemon(config, token=TOKEN, afresh=True) as daemon:
        daemon.incoming = folder / "incoming"
        yield daemon


@contextmanager
def opened(browser, daemon, prefix="", expected=()):
    """Fails on a console error, a dialog, or a request for anything but the daemon's."""
    faults, base = [], f"{daemon.url}{prefix}/"
    credentials = {"username": "anyone", "password": TOKEN}
    with browser.new_context(http_credentials=credentials) as context:
        page = context.new_page()
        page.set_default_timeout(PATIENCE)
        page.add_init_script(DRAWN)
        page.on("console", lambda said: said.type == "error" and faults.append(said.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append("a dialog"), dialog.dismiss()))
        page.on("request", lambda r: r.url.startswith((base, "data:")) or faults.append(r.url))
        if prefix:  # as a proxy would
            page.route("**/*", lambda r: r.continue_(url=r.request.url.replace(prefix, "", 1)))
        try:
            page.goto(base)
            yield page
        except Exception as error:
            error.add_note(f"the page's faults: {faults}")
            raise
    assert not [fault for fault in faults if not any(words in fault for words in expected)]


def reads(page, selector, words):
    expect(page.locator(selector)).to_contain_text(words, timeout=PATIENCE)


def drawn(page, more_than=0):
    page.wait_for_function(f"() => drawn().length > {more_than}", polling=500)
    return page.evaluate("drawn().length")


def test_the_map_appears_and_grows_as_scenes_arrive(browser, daemon):
    # The browser logs the answer that there is no mosaic yet.
    with opened(browser, daemon, expected=["404"]) as page:
        reads(page, "#notice", "No mosaic yet")
        reads(page, "#link", "Live")
        arrive(daemon.incoming, 0)
        daemon.reach(done=1)  # which waits for the compiler
        first = drawn(page)
        reads(page, "#done", "1")
        reads(page, "#legend", "(K)")
        expect(page.locator("#notice")).to_be_hidden()

        page.evaluate(WATCH)
        arrive(daemon.incoming, 3)
        drawn(page, 1.5 * first)
        arrive(daemon.incoming, 4)
        reads(page, "#period", "latest (2020-04)")
        reads(page, "#done", "3")
        expect(page.locator("#rate")).to_have_text(re.compile("[123] scenes? a minute"))
        expect(page.locator(".leaflet-layer")).to_have_count(1)
        assert not page.evaluate("blank")


@pytest.fixture
def filled(daemon):
    for number in (0, 3, 4):
        if not (daemon.incoming / f"scene-{number}.zarr").exists():
            arrive(daemon.incoming, number)
    daemon.until(lambda: daemon.pipeline()["jobs"]["done"] == 3)
    return daemon


def test_a_click_plots_the_pixel_also_behind_a_proxy(browser, filled):
    with opened(browser, filled, prefix="/behind/proxy") as page:
        drawn(page)
        with page.expect_response("**/point?*") as answer:
            page.mouse.click(*page.evaluate(AMID))
        row, col = answer.value.json()["pixel"]
        stored = xr.open_zarr(filled.incoming.parent / "mosaic.zarr")["lst_mean"][:, row, col]
        reads(page, "#series .reading", f"2020-04: {float(stored[-1]):g} K")
        expect(page.locator("#series circle")).to_have_count(int(np.isfinite(stored).sum()))
        reads(page, "#series svg", "lst_mean (K)")
        reads(page, "#pointer", "°N, 13.")

        page.select_option("#variable", "count")
        page.click("#earlier")
        reads(page, "#series .reading", "2020-03: ")
        reads(page, "#series svg", "count")


def test_a_failure_stays_text_and_can_be_retried(browser, filled):
    with opened(browser, filled) as page:
        reads(page, "#link", "Live")
        scene = arrive(filled.incoming.parent, 1, f"{MARKUP}.zarr", id=MARKUP, sensor="unknown")
        scene.rename(filled.incoming / scene.name)
        reads(page, "#failures .scene", MARKUP)
        reads(page, "#failures .reason", MARKUP)
        reads(page, "#failed", "1")
        expect(page.locator("aside img")).to_have_count(0)
        with page.expect_response("**/retry") as answer:
            page.click("#failures button")
        assert answer.value.json()["state"] == "queued"


def test_a_pipeline_without_a_mosaic(browser, filled):
    with opened(browser, filled) as page:
        drawn(page)
        page.select_option("#pipeline", "bare")
        reads(page, "#notice", "no mosaic")
        reads(page, "#done", "0")
        expect(page.locator(".leaflet-tile")).to_have_count(0)
        page.select_option("#pipeline", "test")
        drawn(page)


def test_a_refused_stream_is_asked_for_again(browser, filled):
    with opened(browser, filled, expected=["502"]) as page:
        page.route("**/v1/events", lambda route: route.fulfill(status=502))
        page.reload()
        reads(page, "#link", "Reconnecting")
        page.unroute("**/v1/events")
        reads(page, "#link", "Live")


def test_maps_load_no_opencl_into_the_daemon(filled):
    mosaic = "/v1/pipelines/test/mosaic"
    assert filled.request("GET", f"{mosaic}/tiles/lst_mean/latest/0/0/0.png").status == 200
    assert filled.get(mosaic) and filled.get(f"{mosaic}/point?lon=13.6&lat=50.5")
    if not (mapped := Path(f"/proc/{filled.process.pid}/maps")).exists():
        pytest.skip("this system does not list a process's libraries")
    assert "opencl" not in mapped.read_text().lower().replace(str(filled.incoming.parent), "")
