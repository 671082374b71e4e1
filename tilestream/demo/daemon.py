"""Runs a daemon to look at, and feeds its watched folder with simulated scenes."""

import json
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from tilestream.demo.simulation import ATMOSPHERE, SERIES_GRID, series
from tilestream.model.errors import InputError
from tilestream.products.ingest import ingest
from tilestream.server.config import read_config
from tilestream.server.daemon import serve

SCENE_COUNT = 216  # nine months of them
DAYS_BETWEEN_SCENES = 1.25  # in their simulated dates
SECONDS_BETWEEN_SCENES = 2.0  # in their arrival

# The first line of the configuration, by which the demo knows a file that it may replace.
HEADING = "# Written by `tilestream demo --serve`. Its scenes are simulated.\n"


def serve_demo(folder: Path, listen: str, device: str | None) -> None:
    """Run the demo's daemon until it is stopped, with all its files in `folder`.

    `listen` is its address, as HOST:PORT.
    """
    config_path = folder / "daemon.toml"
    if config_path.exists() and not config_path.read_bytes().startswith(HEADING.encode()):
        raise InputError(f"{config_path} exists and is not the demo's; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    config_path.write_text(_configuration(listen, device))
    config = read_config(config_path)

    stop = threading.Event()
    feeder = threading.Thread(target=_feed, args=(folder / "incoming", stop), name="tilestream")
    feeder.start()
    try:
        serve(config)
    finally:
        stop.set()
        feeder.join()


def _feed(incoming: Path, stop: threading.Event) -> None:
    """Write the scenes that are not yet in the watched folder, one by one, until `stop` is set."""
    for scene in series(SCENE_COUNT, DAYS_BETWEEN_SCENES):
        path = incoming / f"{scene.id}.zarr"
        if not path.exists():
            # Another demo may be writing it. One of the two daemons is then about to be refused.
            with suppress(InputError):
                ingest(scene, path)
            stop.wait(SECONDS_BETWEEN_SCENES)
        if stop.is_set():
            return


def _configuration(listen: str, device: str | None) -> str:
    """Return the daemon's configuration as TOML: one pipeline, which makes a monthly mosaic."""
    pipeline = {
        "name": "demo",
        "watch": "incoming",
        "settle": 0.5,
        "products": "products",
        "outputs": ["lst", "ndvi"],
        "device": device,
    }
    mosaic = {
        "output": "aragon.zarr",
        **SERIES_GRID,
        "start": "2020-03",
        "period": "month",
        "gather": 0.2,
        "max_delay": 3,
    }
    sections = [
        HEADING + _toml_lines({"state": "state", "listen": listen}),
        "[[pipeline]]\n" + _toml_lines(pipeline),
        "[pipeline.set]\n" + _toml_lines(ATMOSPHERE),
        "[pipeline.mosaic]\n" + _toml_lines(mosaic),
    ]
    return "\n".join(sections)


def _toml_lines(values: Mapping[str, object]) -> str:
    """Return a line for each value that is not None. For such simple values, JSON is valid TOML."""
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in values.items() if value is not None]
    return "".join(lines)
