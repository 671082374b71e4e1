"""A daemon to look at, fed with simulated scenes."""

import json
import threading
from contextlib import suppress
from pathlib import Path

from tilestream.demo.simulation import ATMOSPHERE, SERIES_GRID, series
from tilestream.model.errors import InputError
from tilestream.products.ingest import ingest
from tilestream.server.config import read_config
from tilestream.server.daemon import serve

SCENES, DAYS, SECONDS = 216, 1.25, 2.0  # nine months of them; the time between two
HEADING = "# Written by `tilestream demo --serve`. Its scenes are simulated.\n"


def _configuration(listen: str, device: str | None) -> str:
    def lines(values: dict[str, object]) -> str:
        return "".join(f"{k} = {json.dumps(v)}\n" for k, v in values.items() if v is not None)

    pipeline = {"name": "demo", "watch": "incoming", "settle": 0.5, "products": "products"}
    mosaic = {"output": "aragon.zarr", **SERIES_GRID, "start": "2020-03", "period": "month"}
    return "\n".join(
        [
            HEADING + lines({"state": "state", "listen": listen}),
            "[[pipeline]]\n" + lines(pipeline | {"outputs": ["lst", "ndvi"], "device": device}),
            "[pipeline.set]\n" + lines({**ATMOSPHERE}),
            "[pipeline.mosaic]\n" + lines(mosaic | {"gather": 0.2, "max_delay": 3}),
        ]
    )


def serve_demo(folder: Path, listen: str, device: str | None) -> None:
    path, stop = folder / "daemon.toml", threading.Event()
    if path.exists() and not path.read_bytes().startswith(HEADING.encode()):
        raise InputError(f"{path} exists and is not the demo's; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(_configuration(listen, device))
    config = read_config(path)

    def feed() -> None:
        for scene in series(SCENES, DAYS):
            if not (place := folder / "incoming" / f"{scene.id}.zarr").exists():
                with suppress(InputError):  # a second demo, which is about to be refused
                    ingest(scene, place)
                stop.wait(SECONDS)
            if stop.is_set():
                return

    feeder = threading.Thread(target=feed, name="tilestream")
    feeder.start()
    try:
        serve(config)
    finally:
        stop.set()
        feeder.join()
